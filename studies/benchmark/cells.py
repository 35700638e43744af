"""Time stepping: beside hand-written C, whole questions in units of its time, and cables beside NEURON."""

import statistics
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

import coupledsens as cs

from ..common import markdown, seconds_for_each_path
from . import peers
from .speed import timed

SQUID = cs.load_model("hodgkin-huxley")
LARGE = SQUID.with_parameters(N_Na=600_000, N_K=180_000, I_app=15)


def against_c(folder, scale, rounds):
    rows = []
    for area, time_step in ((10_000, 0.02), (10, 0.02), (10_000, None)):
        model, t_end = SQUID.with_parameters(N_Na=60 * area, N_K=18 * area, I_app=15), max(2e4 * scale, 100)
        options = {"method": "stepped", "time_step": time_step, "replicates": 32, "record": 0, "seed": 1}
        cs.simulate(model, t_end=100, **options)  # compiles
        speeds = []
        for _ in range(rounds):
            result, whole = timed(cs.simulate, model, t_end=t_end, **options)
            seconds = result.table.cpu_seconds[0] if time_step else whole
            speeds.append((32 * t_end / seconds, peers.stepped(folder, area, t_end)))
        work = (
            "paths alone at 0.02 ms" if time_step else f"the whole call, which chooses {result.table.time_step[0]:g} ms"
        )
        ours, theirs = map(statistics.median, zip(*speeds, strict=True))
        rows.append(
            [
                f"{area:,} um^2, {work}",
                f"{ours:,.0f}",
                f"{theirs:,.0f}",
                f"**{statistics.median(a / b for a, b in speeds):.2f}**",
            ]
        )
    return markdown(["`hodgkin-huxley`", "Ours, ms per CPU s", "`stepped.c` at 0.02 ms", "Ratio"], rows)


def questions(folder, files, time_limit):
    """Whole calls, with their pilots and checks, but not compilation."""
    window = {"burn_in": 100, "t_end": 1000, "seed": 1}
    cases = {
        "d(stationary ISI variance)/d(I_app) to 2%, 10,000 um^2, `I_app` 15": (
            (LARGE, "stationary_isi_variance", "I_app"),
            window | {"burn_in": 40, "precision": "2%", "method": "stepped"},
        ),
        "d(stationary firing rate)/d(I_app) to 1%, `hodgkin-huxley`, `--method auto`": (
            (SQUID, "stationary_firing_rate", "I_app"),
            window | {"precision": "1%", "method": "auto"},
        ),
    }
    for file in map(Path, files):
        options = {"precision": "5%", "method": "auto", "time_limit": time_limit, "seed": 1}
        cases[f"`{file.name}`"] = (file, ["isi_mean", "first_spike_time"], "all"), options
    rows = []
    for label, (arguments, options) in cases.items():
        cs.simulate(arguments[0], t_end=1, method="stepped", replicates=2)
        before = peers.stepped(folder, 10_000, 2e4)
        result, seconds = timed(cs.sensitivity, *arguments, **options)
        unit, table = 2e7 / (before + peers.stepped(folder, 10_000, 2e4)), result.table
        flags = ", ".join(sorted({flag for flags in table["flags"] for flag in flags.split(", ") if flag}))
        reached = f"{_precision_reached(table):.1%}"
        step = f"{table.time_step.max():g}" if result.settings["time_step"] else "exact"
        rows.append(
            [label, table.parameter.nunique(), step, f"{seconds:.0f}", f"**{seconds / unit:.2g}**", reached, flags]
        )
        print(*rows[-1], file=sys.stderr)
    return markdown(
        ["Question", "Parameters", "Time step, ms", "CPU s", "In units of B", "Precision reached", "Flags"], rows
    )


def _precision_reached(table):
    """The widest half-width of an effect, over the largest effect; among the model's parameters, if there are any."""
    table = table[table.group == "model"] if "model" in set(table.group) else table
    by_output = table.assign(size=table.effect.abs(), width=table.effect_high - table.effect).groupby("output")
    return (by_output.width.max() / by_output["size"].max()).max()


def checks(files, scale):
    """Whole calls against their own paths. The rest is the scout, the check of the time step, and set-up."""
    cases = {
        "64 stepped paths of `hodgkin-huxley`": (LARGE, {"t_end": 5e4 * scale, "method": "stepped", "replicates": 64})
    }
    cases |= {
        f"One mean-field path of `{file.name}`": (cs.load_model(file), {"method": "mean-field"})
        for file in map(Path, files)
    }
    rows = []
    for label, (model, options) in cases.items():
        cs.simulate(model, **options | {"t_end": 1})  # compiles
        result, seconds = timed(cs.simulate, model, "isi_mean", record=0, seed=1, **options)
        row = result.table.iloc[0]
        rows.append([label, row.time_step, f"{row.cpu_seconds:.0f}", f"**{seconds / row.cpu_seconds:.2f}**"])
    return markdown(["Run", "Time step, ms", "CPU s of its paths", "The whole run against those"], rows)


def somas(python, files):
    """One mean-field path of each. The errors of its spike times are against a path at a far finer tolerance."""
    rows = []
    for file in map(Path, files):
        options = {"method": "mean-field", "spike_threshold": 0, "spike_rearm": -20, "times": [0], "jobs": 1}
        model = cs.load_model(file)
        runs = [cs.simulate(model, "final(V)", **options) for _ in range(5)]
        t_end, seconds = runs[0].settings["t_end"], min(run.cpu_seconds for run in runs)
        truth = cs.simulate(model, "final(V)", tolerance=1e-10, **options).spike_times.t.to_numpy()
        rows.append(
            [f"`{file.name}`", f"{t_end / seconds:,.0f}", _gap(runs[0].spike_times.t, truth), "missing", "", ""]
        )
        script = file.resolve().with_name(f"{file.stem}_nrn.py")
        if script.exists() and (found := peers.script(python, "neuron", [script, t_end])):
            theirs = found["cpu_seconds"]
            rows[-1][3:] = f"{t_end / theirs:,.0f}", _gap(found["spikes"], truth), f"**{theirs / seconds:.2g}**"
    return markdown(["Cell", "Ours, ms per CPU s", "Worst spike time", "NEURON", "Its worst spike time", "Ratio"], rows)


def _gap(times, truth):
    if len(times) != len(truth):
        return f"{len(times)} spikes for {len(truth)}"
    return f"{100 * abs(np.divide(times, truth) - 1).max():.1g}%" if len(truth) else "no spikes"


def axon(compartments):
    sections = cs.load_model("hodgkin-huxley-axon").to_dict()
    sections["morphology"]["sections"][0] |= {"compartments": compartments, "length": 10 * compartments}
    return cs.Model(**sections)


def cables(python, scale):
    model, t_end = axon(200), max(100 * scale, 5)
    quiet = model.with_stochastic()
    for warm in (model, quiet):
        seconds_for_each_path(warm, "d", 0.1)
    plain, noisy = (seconds_for_each_path(own, "d", t_end) for own in (quiet, model))
    rows = [["Ours, ms per CPU s for each path: mean field, stochastic", f"{t_end / plain:,.0f}, {t_end / noisy:,.0f}"]]
    if found := peers.script(python, "neuron", ["cable", t_end, 1]):
        rows.append(["Mean field against NEURON", f"**{found['plain'] * t_end / plain:.2g}**"])
        rows.append(
            ["Every channel stochastic, against NEURON with no noise", f"**{found['plain'] * t_end / noisy:.2g}**"]
        )
        rows.append(
            ["The same, against NEURON's single-channel `KSChan`", f"**{found['single'] * t_end / noisy:.3g}**"]
        )
    long, peaks = axon(2000), []
    costs = np.array([[seconds_for_each_path(own, "d", t_end / 10) for own in (long, model)] for _ in range(25)])
    growth = f"{np.median(np.divide(*costs.T)):.1f} ({np.divide(*costs.min(axis=0)):.1f} between the fastest runs)"
    for size in (200, 2000):
        tracemalloc.start()
        seconds_for_each_path(axon(size), "d", 0.1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    rows.append(["Ten times the compartments: time, memory", f"{growth}, {peaks[1] / peaks[0]:.1f}"])
    return markdown(["An axon of 200 compartments, at 0.025 ms", "Result"], rows)


def surveys(python, scale):
    rows, options = [], {"t_end": max(1000 * scale, 40), "seed": 1}
    for model, method, replicates in ((LARGE, "stepped", 100), (cs.load_model("morris-lecar"), "exact", 200)):
        own = (
            options
            | {"method": method, "replicates": replicates}
            | ({"t_end": 4e3 * scale} if method == "exact" else {})
        )
        values = model.parameters["I_app"] * np.linspace(0.9, 1.1, 50)
        cs.scan(model, "firing_rate", {"I_app": values[:2]}, **own | {"replicates": 2})
        each = cs.simulate(
            model, "firing_rate", record=0, jobs=1, **own | {"replicates": 5 * replicates}
        ).table.cpu_seconds[0]
        result, seconds = timed(cs.scan, model, "firing_rate", {"I_app": values}, **own)
        ratios = f"**{seconds / result.table.cpu_seconds.sum():.2f}**, {seconds / (10 * each):.2f}"
        rows.append(
            [f"A scan of 50 points, {method}: against its own paths, and against as many uncoupled ones", ratios]
        )
    ranges = dict.fromkeys(["I_app", "C", "g_Na", "g_K", "g_L", "v_Na", "v_K", "v_L", "N_Na", "N_K"], "5%")
    count = max(int(256 * scale), 8)
    result, seconds = timed(cs.sobol, LARGE, "isi_mean", ranges, t_end=200, method="stepped", replicates=count, seed=1)
    width = (result.table.total_high - result.table.total).max()
    if found := peers.script(python, "SALib", [count]):
        ratio = found["seconds"] / seconds * (found["half_width"] / width) ** 2
        rows.append(
            ["`sobol` of ten parameters: CPU s, widest total index's half-width", f"{seconds:.1f}, {width:.3f}"]
        )
        rows.append(
            ["SALib driving NEURON with no noise: the same", f"{found['seconds']:.1f}, {found['half_width']:.3f}"]
        )
        rows.append(["Its CPU time against ours, for equal intervals", f"**{ratio:.2g}**"])
    return markdown(["Work", "Result"], rows)


def network(python, file, t_end, species):
    """Every parameter of an SBML model whose amounts are counts, beside libRoadRunner's Gillespie solver."""
    model = cs.load_model(file)
    options = {"t_end": t_end, "step": "10%", "replicates": 200, "bias_check": False, "coupler": "cfd", "seed": 1}
    cs.sensitivity(model, f"final({species})", next(iter(model.parameters)), **options | {"replicates": 2})
    began = time.process_time()
    table = cs.sensitivity(model, f"final({species})", "all", jobs=1, **options).table
    seconds = time.process_time() - began
    found = peers.script(python, "roadrunner", [file, t_end, species])
    worst = (table.variance * table.step**2).max()
    rows = [["Parameters; our CPU s for 200 pairs each", f"{len(table)}; {seconds:.1f}"]]
    if found:
        theirs = 2 * len(table) * 200 * found["seconds"] * 2 * found["variance"] / worst
        rows.append(["The mean: ours, libRoadRunner's", f"{table['mean'].mean():.4g}, {found['mean']:.4g}"])
        rows.append(["Its CPU time against ours, to match our widest interval", f"**{theirs / seconds:.3g}**"])
    return markdown([f"`{model.name}`, `--parameter all`", "Result"], rows)
