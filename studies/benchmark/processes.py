"""What whole runs cost: start-up, a second core, checkpoints, a scheduler and memory."""

import contextlib
import importlib.util
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

import coupledsens as cs

from ..common import markdown
from . import made_up

COMMAND = [sys.executable, "-m", "coupledsens"]


class Run(NamedTuple):
    seconds: float
    megabytes: float
    printed: str


def run(arguments, **environment):
    began = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, *arguments.split()], stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"coupledsens {arguments} failed")
    return Run(time.perf_counter() - began, usage.ru_maxrss / 1024, printed)


def start_up(folder):
    rows = [["`--help`", "", f"{statistics.median(run('--help').seconds for _ in range(3)):.2f}", ""]]
    for index, command in enumerate(
        ("simulate morris-lecar", "sensitivity morris-lecar-planar --coupling cfd", "sensitivity morris-lecar")
    ):
        cache = folder / f"cache{index}"
        cold = run(f"{command} --replicates 20 --seed 1", COUPLEDSENS_CACHE=str(cache)).seconds
        files = set(cache.rglob("*"))
        changes = (f"--replicates 20 --seed {seed} --set I_app={95 + seed}" for seed in (2, 3, 4))
        warm = statistics.median(run(f"{command} {change}", COUPLEDSENS_CACHE=str(cache)).seconds for change in changes)
        rows.append([f"`{command} --replicates 20`", f"{cold:.1f}", f"{warm:.2f}", len(set(cache.rglob("*")) - files)])
    for size in (300, 3000):
        (folder / "ring.toml").write_text(made_up.ring(size).to_toml())
        command, cache = f"sensitivity {folder / 'ring.toml'} --t-end 0.1 --replicates 20", str(folder / f"ring{size}")
        cold, warm = (run(command, COUPLEDSENS_CACHE=cache).seconds for _ in range(2))
        rows.append([f"`sensitivity` on a ring of {size:,} reactions", f"{cold:.1f}", f"{warm:.2f}", ""])
    return markdown(["Command", "Empty cache, s", "Warm cache, s", "Files compiled for a new seed and parameter"], rows)


def wall_seconds(replicates, **options):
    began = time.perf_counter()
    cs.sensitivity(
        "morris-lecar", "firing_rate", coupler="cfd", replicates=replicates, seed=1, bias_check=False, **options
    )
    return time.perf_counter() - began


@contextlib.contextmanager
def local_cluster():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    commands = [[*dask, "scheduler", "--port", str(port), *local]]
    commands += [[*dask, "worker", f"tcp://127.0.0.1:{port}", "--nthreads", "1", "--no-nanny", *local]] * 2
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    try:
        time.sleep(5)
        yield f"tcp://127.0.0.1:{port}", processes[0].pid
    finally:
        for process in processes:
            process.kill()
            process.wait()


def scheduler_rows(scale):
    """Tiny batches, so that only their handling takes time. The busier of scheduler and client sets the limit."""
    if importlib.util.find_spec("distributed") is None:
        return [["The scheduler's cost", "missing: Dask is not installed"]]
    import psutil  # comes with Dask

    batches = max(50, int(2000 * scale))
    with local_cluster() as (address, pid):
        options = {"t_end": 1, "batch_size": 1, "record": 0, "scheduler": address}
        cs.simulate("birth-death", replicates=50, **options)
        before = sum(psutil.Process(pid).cpu_times()[:2]), time.process_time()
        cs.simulate("birth-death", replicates=batches, **options)
        scheduler, client = (
            (sum(psutil.Process(pid).cpu_times()[:2]) - before[0]) / batches,
            (time.process_time() - before[1]) / batches,
        )
    return [
        ["CPU time for a batch: the scheduler, and the client", f"{1000 * scheduler:.1f} ms, {1000 * client:.1f} ms"],
        ["So the worker threads that one-second batches could keep busy", f"about {1 / max(scheduler, client):.0f}"],
    ]


def whole_runs(folder, scale, rounds):
    wall_seconds(10)
    per_second = 400 / wall_seconds(400, jobs=1)
    half_minute, minute = (max(20, int(seconds * scale * per_second)) for seconds in (30, 120))
    speed_ups = [wall_seconds(half_minute, jobs=1) / wall_seconds(half_minute, jobs=2) for _ in range(rounds)]
    overheads = [
        wall_seconds(minute, checkpoint=folder / f"stored{i}") / wall_seconds(minute) - 1 for i in range(rounds)
    ]
    rows = [
        [
            "Two jobs against one, on a run of 30 s",
            f"{statistics.median(speed_ups):.2f} ({min(speed_ups):.2f} to {max(speed_ups):.2f})",
        ],
        [
            "Overhead of checkpoints, on a run of a minute",
            f"{statistics.median(overheads):+.1%} ({min(overheads):+.1%} to {max(overheads):+.1%})",
        ],
        *scheduler_rows(scale),
    ]
    for replicates in (1000, int(1e6 * scale)):
        done = run(f"sensitivity birth-death --coupling cfd --t-end 2 --replicates {replicates} --seed 1 --json")
        rows.append(
            [
                f"Peak memory at {json.loads(done.printed)['results'][0]['replicates']:,} pairs",
                f"{done.megabytes:.0f} MB",
            ]
        )
    for t_end in (1e3, 1e6 * scale * 6):
        done = run(f"simulate birth-death --t-end {t_end} --replicates 1 --seed 1 --json")
        rows.append(
            [
                f"Peak memory for a path of {json.loads(done.printed)['results'][0]['jumps']:.1e} jumps",
                f"{done.megabytes:.0f} MB",
            ]
        )
    return markdown(["Measure", "Result"], rows)
