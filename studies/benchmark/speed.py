"""Simulated time per CPU second, beside the peers, on one core."""

import functools
import math
import statistics
import time
from pathlib import Path

import coupledsens as cs

from ..common import markdown
from . import made_up, peers
from .peers import Timing

LENGTHS = {"morris-lecar": 2e5, "morris-lecar-planar": 1e5, "hodgkin-huxley": 150}  # of one path


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options, jobs=1), time.process_time() - began


def ours(model, coupling, scale, seed):
    """Whole calls are timed, with their set-up and statistics. A pair counts as two paths."""
    t_end = max(LENGTHS[model] * scale, 100) + 40
    window = {"t_end": t_end, "burn_in": min(t_end / 4, 40 if model == "hodgkin-huxley" else 600), "seed": seed}
    if coupling == "exact":
        result, seconds = timed(cs.simulate, model, "stationary_isi_mean", replicates=32, record=0, **window)
        return Timing(32 * t_end / seconds, result.table["mean"][0], result.table.std_error[0])
    options = {"coupler": coupling, "step": "1%", "replicates": 16, "bias_check": False}
    result, seconds = timed(cs.sensitivity, model, "stationary_isi_mean", "I_app", **options, **window)
    level = result.samples.iloc[:, 1:].mean(axis=1)
    return Timing(32 * t_end / seconds, level.mean(), level.sem())


def ours_on_network(model, watched, t_end, seed):
    result, seconds = timed(
        cs.simulate, model, f"final({watched})", t_end=t_end / 320, replicates=320, record=0, seed=seed
    )
    return Timing(
        t_end / seconds, result.table["mean"][0], result.table.std_error[0]
    ), 1e9 * seconds / result.table.jumps[0]


def _row(work, peer, pairs, note=""):
    """The ratio is the median over rounds in which both programs ran back to back."""
    own = f"{statistics.median(a.speed for a, _ in pairs):.3g}"
    if pairs[0][1] is None:
        return [work + note, own, peer, "missing", "", ""]
    ratios = [a.speed / b.speed for a, b in pairs]
    gap = sum(a.mean - b.mean for a, b in pairs) / math.sqrt(sum(a.error**2 + b.error**2 for a, b in pairs))
    ratio = f"**{statistics.median(ratios):.3g}** ({min(ratios):.3g} to {max(ratios):.3g})"
    agreement = f"{'agree' if abs(gap) < 4 else 'DIFFER'} ({gap:+.1f})"
    return [work + note, own, peer, f"{statistics.median(b.speed for _, b in pairs):.3g}", ratio, agreement]


def against_peers(folder, python, scale, rounds):
    rows = []

    def add(model, coupling, peer, run_peer):
        ours(model, coupling, 0.01, 0)  # compiles
        pairs = [(ours(model, coupling, scale, seed), run_peer(seed)) for seed in range(rounds)]
        rows.append(_row(f"`{model}`, {coupling}", peer, pairs))

    for model in ("morris-lecar", "hodgkin-huxley"):
        for coupling in ("exact", "cfd", "crn", "crp", "aligned"):
            add(
                model,
                coupling,
                "C baseline",
                lambda seed, m=model: peers.baseline(folder, m, 20 * max(LENGTHS[m] * scale, 100), seed),
            )
    for model in ("morris-lecar", "morris-lecar-planar"):
        add(model, "exact", "XPPAUT", lambda seed, m=model: peers.xppaut(folder, m, max(3e4 * scale, 3e3), seed))
    for model, t_end in (("morris-lecar", 3e4), ("hodgkin-huxley", 600)):
        add(model, "exact", "NEURON", lambda seed, m=model, t=t_end: peers.neuron(python, m, t * max(scale, 0.3), seed))
    for model, watched, t_end in (
        (cs.load_model("gene-expression"), "P", 4e5 * scale),
        (made_up.network(), "S0", 2e3 * max(scale, 0.5)),
    ):
        ours_on_network(model, watched, 1, 0)
        runs = [
            (*ours_on_network(model, watched, t_end, seed), peers.rebop(python, model, watched, t_end, seed))
            for seed in range(rounds)
        ]
        note = f" ({statistics.median(run[1] for run in runs):.0f} ns a jump)"
        rows.append(_row(f"`{model.name}`", "rebop", [(own, peer) for own, _, peer in runs], note))
    header = [
        "Work",
        "Ours, time per CPU s",
        "Peer",
        "Its time per CPU s",
        "Ratio (range)",
        "Statistics (gap in standard errors)",
    ]
    return markdown(header, rows)


def growth(scale, rounds, cells):
    """The cost of a jump. `cells` are files of cells with calcium."""
    squid, gene = cs.load_model("hodgkin-huxley"), cs.load_model("gene-expression")
    pair = functools.partial(cs.sensitivity, bias_check=False)
    groups = [
        {
            "`hodgkin-huxley`": (cs.simulate, squid, 100, 16),
            "ten times the channels": (cs.simulate, squid.with_parameters(N_Na=60000, N_K=18000), 10, 16),
            "sodium gates deterministic": (cs.simulate, squid.with_stochastic("K"), 300, 16),
            "a made-up 26-state channel in a membrane": (cs.simulate, made_up.linked_sodium(clamped=False), 10, 16),
            "the same under voltage clamp": (cs.simulate, made_up.linked_sodium(clamped=True), 10, 16),
            **{f"`{Path(file).name}`": (cs.simulate, cs.load_model(file), t_end, 2) for file, t_end in cells},
        },
        {"`gene-expression`": (cs.simulate, gene, 1000, 320)}
        | {f"{name} pairs": (functools.partial(pair, coupler=name), gene, 1000, 160) for name in ("cfd", "crn", "crp")},
        {
            f"cfd pairs on a ring of {size:,} reactions": (
                functools.partial(pair, coupler="cfd"),
                made_up.ring(size),
                1e5 / size,
                16,
            )
            for size in (300, 3000)
        },
    ]
    rows = []
    for cases in groups:
        costs = {label: [] for label in cases}
        for label, (verb, model, t_end, replicates) in list(cases.items()) * rounds:
            verb(model, t_end=1e-3, replicates=2)
            row = verb(model, t_end=t_end * scale, replicates=replicates, seed=1, jobs=1).table.iloc[0]
            costs[label].append(1e9 * row.cpu_seconds / row.jumps)
        first = next(iter(costs.values()))
        ratios = [statistics.median(a / b for a, b in zip(own, first, strict=True)) for own in costs.values()]
        rows += [
            [label, f"{statistics.median(own):.3g}", "" if own is first else f"{ratio:.2f}"]
            for (label, own), ratio in zip(costs.items(), ratios, strict=True)
        ]
    return markdown(["Work", "ns a jump", "Against the first row of its group"], rows)
