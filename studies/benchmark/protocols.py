"""Hay's cell on its own protocol, which waits 700 ms; and one exact replicate against the first release."""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import coupledsens as cs

from ..common import markdown
from ..published_cells import layer_5_pyramid
from . import peers
from .speed import timed

ONSET, T_END = 700, 725
FIRST_RELEASE = "e66f0f9"
_ONE_REPLICATE = """
import json, time, warnings, coupledsens as cs
warnings.simplefilter("ignore")
found = {}
for model, t_end in (("morris-lecar", 3e6), ("hodgkin-huxley", 500), ("gene-expression", 2e5)):
    for length in (t_end / 100, t_end):
        began = time.process_time()
        result = cs.simulate(model, t_end=length, burn_in=0, replicates=1, record=0, jobs=1, seed=1)
        found[model] = 1e9 * (time.process_time() - began) / result.table.jumps[0]
print(json.dumps(found))
"""


def waiting(folder, hay, rounds):
    """Whole calls, with their set-up and checks."""
    with contextlib.chdir(hay):
        from neuron import h  # which loads the mechanisms of this folder

        h.load_file("stdrun.hoc")
        soma = layer_5_pyramid(h)
    [clamp], solver, ratios = h.List("IClamp"), h.ParallelContext(), []
    clamp.delay = ONSET
    model, options = cs.from_neuron(soma), {"t_end": T_END, "record": 0, "seed": 1}
    solver.set_maxstep(10)
    for method in ("mean-field", "stepped"):
        cs.simulate(model, "final(V)", t_end=1, method=method, replicates=2)  # compiles
    for _ in range(rounds):
        h.dt = 0.025
        h.finitialize(h.v_init)
        began = time.process_time()
        solver.psolve(T_END)
        theirs = time.process_time() - began
        ours = (
            timed(cs.simulate, model, "first_spike_time", method="mean-field", time_step=step, **options)[1]
            for step in (None, 0.025)
        )
        ratios.append([theirs / seconds for seconds in ours])
    automatic, fixed = map(statistics.median, zip(*ratios, strict=True))
    result, seconds = timed(cs.simulate, model, "sd(first_spike_time)", precision="10%", **options)
    row, unit = result.table.iloc[0], 1e7 / peers.stepped(folder, 10_000, 2e4)
    rows = [
        ["One mean-field path, against NEURON at 0.025 ms", f"**{automatic:.2g}**"],
        ["The same with `--time-step 0.025` throughout", f"**{fixed:.2g}**"],
        [
            f"`sd(first_spike_time)` to 10%, in B; it is {row.ci_low:.3g} to {row.ci_high:.3g} ms",
            f"**{seconds / unit:.2g}**",
        ],
    ]
    return markdown([f"Hay's cell, to {T_END} ms", "Result"], rows)


def one_replicate(folder, rounds):
    """The first release comes from this clone's history."""
    root, old = Path(__file__).parents[2], folder / "release"
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "coupledsens"], cwd=root, capture_output=True)
    if archive.returncode:
        return "It needs a clone with its history."
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(old, filter="data")

    def costs(source):
        environment = os.environ | {"PYTHONPATH": str(source)}
        return json.loads(subprocess.check_output([sys.executable, "-c", _ONE_REPLICATE], cwd=source, env=environment))

    pairs = [(costs(root), costs(old)) for _ in range(rounds)]
    rows = [
        [
            f"`{model}`",
            f"{statistics.median(now[model] for now, _ in pairs):.0f}",
            f"**{statistics.median(then[model] / now[model] for now, then in pairs):.2g}**",
        ]
        for model in pairs[0][0]
    ]
    return markdown(["One exact replicate", "ns a jump", "Speed against 0.1.0"], rows)
