import contextlib
import os
import socket
import subprocess
import sys
import threading
import time

import pytest
from distributed import Client

import coupledsens as cs

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def workers(address, tmp_path):
    with cluster(address, tmp_path, 2) as processes:
        yield processes


@contextlib.contextmanager
def cluster(address, folder, size):
    """The scheduler and its workers. They import from the folder first."""
    dask = [sys.executable, "-m", "dask"]
    commands = [[*dask, "scheduler", "--port", address.rpartition(":")[2], *LOCAL]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *LOCAL]] * size
    processes = [subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(size, timeout=90) if size else None
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_numbers_even_when_a_worker_is_killed(address, workers, tmp_path):
    (path := tmp_path / "model.toml").write_text(cs.load_model("gene-expression").to_toml())
    model = cs.load_model(path)
    path.unlink()  # the workers need no file
    options = {"coupler": "cfd", "replicates": 4000, "batch_size": 100, "bias_check": False, "seed": 1}
    local = cs.sensitivity(model, **options)
    assert cs.sensitivity(model, scheduler=address, **options).samples.equals(local.samples)

    def kill_half_way():
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("stored/*/*.npz"))) < 15 and time.monotonic() < deadline:
            time.sleep(0.005)
        workers[1].kill()

    (killer := threading.Thread(target=kill_half_way)).start()
    remote = cs.sensitivity(model, scheduler=address, checkpoint=tmp_path / "stored", **options)
    assert not killer.is_alive() and workers[1].wait() == -9
    assert remote.samples.equals(local.samples)


def test_a_late_worker_gets_work_and_the_loss_of_the_scheduler_is_one_line(address, workers, tmp_path):
    def process_id(path):
        time.sleep(0.01)
        (tmp_path / f"seen-{os.getpid()}").touch()
        return 0.0

    def join_late_then_end_the_scheduler():
        while not list(tmp_path.glob("stored/*/*.npz")) and not over.wait(0.05):
            pass
        workers.append(subprocess.Popen(workers[1].args, cwd=tmp_path, stderr=subprocess.DEVNULL))
        while not (tmp_path / f"seen-{workers[-1].pid}").exists() and not over.wait(0.05):
            pass
        workers[0].kill()

    over, helper = threading.Event(), threading.Thread(target=join_late_then_end_the_scheduler)
    helper.start()
    options = {"replicates": 20_000, "batch_size": 8, "scheduler": address, "checkpoint": tmp_path / "stored"}
    try:
        with pytest.raises(cs.RunError, match=r"^[^\n]*stopped answering; any checkpoint is intact$"):
            cs.simulate("birth-death", cs.PathFunction(process_id, times=0), record=0, **options)
    finally:
        over.set()
        helper.join()
    assert len(list(tmp_path.glob("seen-*"))) == 3 and not (tmp_path / f"seen-{os.getpid()}").exists()


def test_the_loss_of_the_last_worker_is_an_error_and_costs_no_stored_batch(address, tmp_path, monkeypatch):
    def fatal(path):
        if (tmp_path / "armed").exists() and len(list(tmp_path.glob("stored/*/*.npz"))) >= 3:
            os._exit(1)
        return path["X"][-1]

    monkeypatch.setattr("coupledsens.replicates.cluster._WORKER_SECONDS", 1)
    options = {"replicates": 400, "batch_size": 8, "record": 0, "seed": 1}
    (tmp_path / "armed").touch()
    with cluster(address, tmp_path, 1), pytest.raises(cs.RunError, match="had no worker for 1 s; start one"):
        cs.simulate("birth-death", fatal, scheduler=address, checkpoint=tmp_path / "stored", **options)
    (tmp_path / "armed").unlink()
    stored = {path: path.read_bytes() for path in tmp_path.glob("stored/*/*.npz")}
    resumed = cs.simulate("birth-death", fatal, checkpoint=tmp_path / "stored", **options)
    assert len(stored) >= 3 and all(path.read_bytes() == data for path, data in stored.items())
    assert resumed.samples.equals(cs.simulate("birth-death", fatal, **options).samples)


def test_a_scheduler_without_the_package_says_so(address, tmp_path):
    (tmp_path / "coupledsens.py").write_text("raise ModuleNotFoundError(\"No module named 'coupledsens'\")")
    with (
        cluster(address, tmp_path, 0),
        pytest.raises(cs.RunError, match=r"cannot import coupledsens .*install it there"),
    ):
        cs.simulate("birth-death", scheduler=address)


def test_an_unreachable_scheduler_is_named(address):
    with pytest.raises(cs.RunError, match=f"cannot reach a Dask scheduler at {address}"):
        cs.simulate("birth-death", scheduler=address)
