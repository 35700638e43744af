"""The other programs. Each returns a `Timing`, or None if it is not installed."""

import json
import resource
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

HERE = Path(__file__).parent


class Timing(NamedTuple):
    speed: float  # simulated time per CPU second
    mean: float  # of a statistic by which programs can be compared
    error: float


def _from_voltage(voltage, spacing, cpu_seconds):
    """The mean interspike interval, with spikes as in coupledsens."""
    side = np.where(voltage >= 0, 1, np.where(voltage < -30, -1, 0))
    decided = np.flatnonzero(side)
    gaps = np.diff(spacing * decided[1:][np.diff(side[decided]) > 0])
    return Timing(spacing * len(voltage) / cpu_seconds, gaps.mean(), gaps.std(ddof=1) / len(gaps) ** 0.5)


def baseline(folder, model, t_end, seed):
    program = folder / f"baseline-{model}"
    if not shutil.which("cc"):
        return None
    if not program.exists():
        flags = ["-O3", "-march=native", *["-DHH"] * (model == "hodgkin-huxley")]
        subprocess.run(["cc", *flags, HERE / "baseline.c", "-lm", "-o", program], check=True)
    current = 10 if model == "hodgkin-huxley" else 100
    found = json.loads(subprocess.check_output([program, *map(str, (t_end, current, seed + 1))]))
    return Timing(found["ms_per_cpu_s"], found["isi_mean"], (found["isi_variance"] / found["spikes"]) ** 0.5)


def stepped(folder, area, t_end):
    """Simulated ms per CPU second; NaN without a compiler."""
    program = folder / "stepped"
    if not shutil.which("cc"):
        return float("nan")
    if not program.exists():
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd"]
        subprocess.run(["cc", *flags, HERE / "stepped.c", "-lm", "-o", program], check=True)
    return json.loads(subprocess.check_output([program, *map(str, (area, 15, t_end, 0.02))]))["ms_per_cpu_s"]


def xppaut(folder, model, t_end, seed):
    if not shutil.which("xppaut"):
        return None
    source = (HERE / f"{model.replace('-', '_')}.ode").read_text()
    (folder / "model.ode").write_text(source.replace("total=30000", f"total={t_end:g},seed={seed + 1}"))
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(["xppaut", "model.ode", "-silent"], cwd=folder, check=True, capture_output=True)
    cpu_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return _from_voltage(np.loadtxt(folder / "output.dat")[:, 1], 1.0, cpu_seconds)


def script(python, package, arguments, task=None):
    if subprocess.run([python, "-c", f"import {package}"], capture_output=True).returncode:
        return None
    command = [python, HERE / f"run_{package.lower()}.py", *map(str, arguments)]
    done = subprocess.run(command, input=json.dumps(task), capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def neuron(python, model, t_end, seed):
    found = script(python, "neuron", [model, t_end, seed + 1])
    return found and _from_voltage(np.array(found["voltage"]), found["spacing"], found["cpu_seconds"])


def rebop(python, model, watched, t_end, seed):
    document = model.to_dict()
    reactions = [
        [model.parameters.get(entry["rate_constant"], entry["rate_constant"])]
        + [side.replace("+", " ").split() for side in entry["equation"].split("->")]
        for entry in document["reactions"]
    ]
    task = {"reactions": reactions, "initial": document["species"], "watched": watched, "t_end": t_end, "seed": seed}
    found = script(python, "rebop", [], task)
    if found is None:
        return None
    blocks = np.reshape(found["values"][101:], (19, -1)).mean(axis=1)  # batch means, after a burn-in
    return Timing(t_end / found["cpu_seconds"], blocks.mean(), blocks.std(ddof=1) / len(blocks) ** 0.5)
