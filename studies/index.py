"""reports/README.md: the figures, and the paper's claims tested against the other studies' tables."""

import pandas as pd

from .common import markdown


def verdict(holds, partly=False):
    return "held" if holds else "held in part" if partly else "did not hold"


def claims(folder):
    calcium = pd.read_csv(folder / "calcium.csv")["mean"]
    yield (
        "With 40 calcium channels, paths often have none open and all open",
        verdict(calcium.min() > 0.01, calcium.min() > 0),
        f"None is open {calcium[0]:.1%} of the time, and all are open {calcium[1]:.1%}",
    )
    spikes = pd.read_csv(folder / "divergence.csv", index_col="spike")
    gap, likeness = spikes.median_gap, spikes.isi_correlation
    yield (
        "On the same Poisson processes, the exact and piecewise-constant paths start close and then diverge",
        verdict(gap[1] < 0.2 * spikes.median_gap_unrelated[1] and gap[10] > 3 * gap[1]),
        f"The median gap is {gap[1]:.2g} ms at the first spike and {gap[10]:.0f} ms at the tenth",
    )
    yield (
        "Before the tenth spike the two spike trains are effectively uncorrelated",
        verdict(likeness[10] < 0.1, likeness[10] < 0.5),
        f"The correlation of the intervals that end at spike 2 is {likeness[2]:.2f}, and at spike 10 "
        f"{likeness[10]:.2f}. "
        f"Unrelated paths have a median gap of {spikes.median_gap_unrelated[10]:.0f} ms there",
    )
    distances = pd.read_csv(folder / "distances.csv").pivot(index="channels", columns="against", values="voltage")
    apart, floor = distances["piecewise constant"], distances["exact again"]
    few, many = apart[apart.index <= 5], apart[apart.index >= 20]
    yield (
        "With 5 channels or fewer, the two algorithms' voltage histograms clearly differ",
        verdict(few.min() > 0.1, few.max() > 0.1),
        f"Their L1 distances are {few.min():.2g} to {few.max():.2g}",
    )
    yield (
        "With 20 or more they look alike",
        verdict(many.max() < 0.1),
        f"The distances are {many.min():.2g} to {many.max():.2g}, which is {(many / floor).min():.1f} to "
        f"{(many / floor).max():.1f} times the sampling floor",
    )
    table = pd.read_csv(folder / "couplings.csv").query("coupling != 'independent'")
    gains = table.pivot(index=["case", "output", "parameter"], columns="coupling", values="variance_reduction").dropna()
    best, worst = gains.idxmax(axis=1), gains.idxmin(axis=1)
    clear = (table.variance_reduction_low > 1).sum()
    yield (
        "Coupling cuts the variance of a finite difference",
        verdict(clear == len(table), clear > len(table) / 2),
        f"The reduction's interval lies above 1 in {clear} of {len(table)} cases; the median reduction is "
        f"{table.variance_reduction.median():.2g}",
    )
    yield (
        "CRN typically does worst",
        verdict((worst == "crn").mean() > 0.5),
        f"It is last in {(worst == 'crn').sum()} of {len(gains)} comparisons",
    )
    yield (
        "CFD typically does best, though CRP sometimes does",
        verdict((best == "cfd").mean() > 0.6, (best == "cfd").mean() > 0.3),
        f"CFD is first in {(best == 'cfd').sum()} of {len(gains)} comparisons, and CRP in {(best == 'crp').sum()}",
    )


def main(folder, quick):
    (folder / "README.md").write_text(f"""# Reports

`python -m studies` writes all but the last two. The paper is Anderson, Ermentrout and Thomas, "Stochastic
Representations of Ion Channel Kinetics and Exact Stochastic Simulation of Neuronal Dynamics" (2015).

| Page | What it measures |
| --- | --- |
| [Coverage](coverage.md) | How often the automatic mode's intervals hold the true derivative |
| [Control variates](control-variates.md) | Their gain, the time to a 1% answer, and second derivatives |
| [Many channels](many-channels.md) | Speed and error of time steps, shielding and Langevin |
| [Multilevel](multilevel.md) | Where multilevel Monte Carlo pays |
| [Axon](axon.md) | How a spike's jitter depends on diameter and channel densities |
| [Linear noise](linear-noise.md) | How large an error passes its check, and the public cells against stepped paths |
| [Collections](collections.md) | How much of BioModels, NeuroML and ModelDB runs |
| [Morphologies](morphologies.md) | SWC and Neurolucida files against NEURON's Import3d |

## The paper's claims

The rule behind each verdict is in `studies/index.py`.

{markdown(["Claim", "Verdict", "Evidence"], claims(folder))}

The paper's text swaps the formulas of the opening and closing rates. The models here use those of its listings.

## Trajectories

Algorithm 1 on `morris-lecar-planar`, with the nullclines of the deterministic limit, and on `morris-lecar`.

![The planar model](planar.png)
![The full model](full.png)

## Strong divergence

Both algorithms read the same four Poisson processes. [Table](divergence.csv), from 1,000 pairs.

![Exact and piecewise-constant paths](divergence.png)

## Stationary histograms

Each has 2,000,000 samples, 10 ms apart, in 100 voltage bins. Brightness is the square root of the frequency.
Two exact runs give the sampling floor. [Table](distances.csv).

![Histograms of V and N](histograms-joint.png)
![Histograms of V](histograms-voltage.png)
![L1 distances](histograms-distances.png)

## The couplings compared

Central differences. The [table](couplings.csv) has the steps, pairs, estimates and efficiencies.
The excitable regime is `I_app` 75.

![Variance reductions](couplings.png)
""")
