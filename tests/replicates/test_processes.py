import json
import os
import pickle
import signal
import subprocess
import sys
import time

import joblib
import psutil
import pytest

import coupledsens as cs
from tests.helpers import COUPLINGS, quietly, start

TINY = ["simulate", "birth-death", "--replicates", 5, "--json"]


def mean_of(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return json.loads(out)["results"][0]["mean"]


@quietly
@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(("model", "t_end"), [("hodgkin-huxley", 2), ("gene-expression", 5)])
def test_samples_do_not_depend_on_jobs_or_batches(model, t_end, coupling):
    output = "final(V)" if model == "hodgkin-huxley" else "final(P)"
    first, *others = (
        cs.sensitivity(
            model, output, t_end=t_end, coupler=coupling, replicates=12, jobs=jobs, batch_size=size, seed=1
        ).samples
        for jobs, size in ((1, 12), (2, 1), (2, 5), (2, None))
    )
    assert all(first.equals(other) for other in others)


def test_unseeded_runs_differ_and_replay():
    first, second = cs.simulate("birth-death"), cs.simulate("birth-death")
    assert not first.samples.equals(second.samples)
    assert cs.simulate("birth-death", seed=first.seed).samples.equals(first.samples)


def test_an_empty_a_damaged_and_an_unusable_cache(tmp_path):
    cache, expected = tmp_path / "cache", cs.simulate("birth-death", replicates=5, seed=1).table["mean"][0]
    crowd = [start([*TINY, "--seed", 1], COUPLEDSENS_CACHE=str(cache)) for _ in range(8)]
    assert [mean_of(process) for process in crowd] == [expected] * 8
    files = {path: path.stat().st_mtime_ns for path in cache.glob("*/*")}
    mean_of(start([*TINY, "--set", "birth=3", "--t-end", 7], COUPLEDSENS_CACHE=str(cache)))
    assert files and {path: path.stat().st_mtime_ns for path in cache.glob("*/*")} == files  # nothing compiled
    for path in files:
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] + bytes(64) + data[len(data) // 2 + 64 :])
    (blocked := tmp_path / "file").touch()  # unlike a read-only folder, this stops root too
    pair = [start([*TINY, "--seed", 1], COUPLEDSENS_CACHE=str(folder)) for folder in (cache, blocked / "cache")]
    assert [mean_of(process) for process in pair] == [expected] * 2


def test_models_and_results_cross_spawned_processes(tmp_path):
    (script := tmp_path / "script.py").write_text("""
import multiprocessing, sys
import coupledsens as cs

def work(model):
    return cs.sensitivity(model, lambda path: path["X"][-1], coupler="cfd", replicates=50, jobs=2, seed=1)

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(repr(float(pool.apply(work, [cs.load_model("birth-death")]).table.estimate[0])))
""")
    result = cs.sensitivity("birth-death", coupler="cfd", replicates=50, seed=1)
    assert float(subprocess.check_output([sys.executable, script])) == result.table.estimate[0]
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_a_worker_process_that_dies_costs_only_its_batch(tmp_path):
    def fatal_once(path):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return path["X"][-1]

    with joblib.parallel_config(backend="loky"):
        result = cs.simulate("birth-death", fatal_once, replicates=20, jobs=2, seed=1)
    assert list(result.samples.fatal_once) == list(
        cs.simulate("birth-death", replicates=20, seed=1).samples["final(X)"]
    )


def stopped(arguments, ready, number):
    with start(arguments) as process:
        while not ready(psutil.Process(process.pid)):
            assert process.poll() is None
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        try:
            out, err = process.communicate(timeout=20)  # the run itself would take far longer
        finally:
            process.kill()
    assert process.returncode == 128 + number and "Traceback" not in err
    assert not any(child.is_running() for child in children)
    return out


def test_ctrl_c_ends_one_very_long_path():
    cs.simulate("birth-death", replicates=1)
    arguments = ["simulate", "birth-death", "--t-end", 1e9, "--max-jumps", 1e12, "--replicates", 2]
    assert stopped(arguments, lambda process: process.cpu_times().user > 4, signal.SIGINT) == ""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_prints_what_it_has(number, tmp_path):
    arguments = [
        "sensitivity",
        "gene-expression",
        "--coupling",
        "cfd",
        "--no-bias-check",
        "--replicates",
        2_000_000,
        "--json",
    ]
    out = stopped([*arguments, "--checkpoint", tmp_path], lambda _: len(list(tmp_path.glob("*/*.npz"))) > 8, number)
    printed = json.loads(out)
    assert printed["partial"] and "partial" in printed["warnings"][0] and 0 < printed["results"][0]["replicates"] < 2e6
