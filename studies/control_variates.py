"""What control variates save, how long an answer takes, and second derivatives."""

import time

import coupledsens as cs

from .common import PAPERS, markdown, save


def gains(model, step, t_end, pairs):
    result = cs.compare(
        model,
        ["firing_rate", "isi_variance"],
        "I_app",
        couplers=PAPERS,
        step=step,
        t_end=t_end,
        replicates=pairs,
        control_variates=True,
        bias_check=False,
        seed=1,
    )
    rows = []
    for output, table in result.table.groupby("output", sort=False):
        plain, controlled = table[~table.control_variates], table[table.control_variates]
        row = [f"`{model}`, {t_end:g} ms, step {step:g}, {pairs:,} pairs", output]
        for measure in ("variance_reduction", "efficiency"):
            best, better = (part.loc[part[measure].idxmax()] for part in (plain, controlled))
            row += [
                f"{best.coupling} {best[measure]:.3g}, {better.coupling} {better[measure]:.3g}",
                f"**{better[measure] / best[measure]:.3g}**",
            ]
        rows.append([*row, f"{result.cpu_seconds - table.cpu_seconds.sum():.1f}"])
    return result, rows


def time_to_answer(seed, precision):
    began = time.process_time()
    options = {"burn_in": 1000, "t_end": 21000, "precision": precision, "jobs": 1, "seed": seed}
    row = cs.sensitivity("morris-lecar", "firing_rate", "I_app", **options).table.iloc[0]
    choice = f"{row.coupling}{'+cv' * int(row.control_variates)}, step {row.step:g}"
    return [
        seed,
        f"{row.estimate:.5f} +- {row.ci_high - row.estimate:.5f}",
        choice,
        f"{time.process_time() - began:.1f}",
    ]


def second_derivatives(quick):
    genes = cs.sensitivity(
        "gene-expression",
        "final(P)",
        ["k_m", "gamma_m"],
        order=2,
        step="10%",
        coupler="cfd",
        control_variates=True,
        extrapolate=True,
        replicates=40 if quick else 10000,
        seed=1,
    ).table
    options = {
        "step": 8,
        "burn_in": 600,
        "t_end": 10600,
        "coupler": "crp",
        "control_variates": True,
        "bias_check": False,
    }
    wide = cs.sensitivity(
        "morris-lecar-planar", "firing_rate", "I_app", order=2, **options, replicates=4 if quick else 1200, seed=1
    ).table
    cases = [
        ("`gene-expression`, final P in gamma_m twice", 2496.0, genes.iloc[2]),
        ("the same, in k_m and gamma_m", -159.04, genes.iloc[1]),
        ("the same, in k_m twice", 0, genes.iloc[0]),
        ("`morris-lecar-planar`, firing rate in I_app twice, step 8", -0.00293, wide.iloc[0]),
    ]
    return [[label, truth, f"{row.estimate:.5g} +- {row.ci_high - row.estimate:.2g}"] for label, truth, row in cases]


def main(folder, quick):
    result, rows = gains("morris-lecar", 1, 4000, 20 if quick else 2000)
    save(result.plot("savings"), folder / "savings.png")
    rows += [] if quick else gains("hodgkin-huxley", 0.5, 200, 100)[1]
    header = [
        "Case",
        "Output",
        "Best variance reduction: plain, controlled",
        "Gain",
        "Best efficiency: plain, controlled",
        "Gain",
        "Training, CPU s",
    ]
    answers = [time_to_answer(seed, "20%" if quick else "1%") for seed in range(0 if quick else 5)]
    (folder / "control-variates.md").write_text(f"""# Control variates, time to an answer, second derivatives

Written by `python -m studies control_variates`, on the machine of [the performance page](../docs/performance.md).

## Control variates

Derivatives in `I_app`. Variance reduction and efficiency are against independent paths; a gain is against the best
plain coupling. Training is paid once for a run, and is not in the efficiency.

{markdown(header, rows)}

![Variance reduction and efficiency on morris-lecar](savings.png)

## Time to an answer

`sensitivity morris-lecar --parameter I_app --output firing_rate --burn-in 1000 --t-end 21000 --precision 1% --jobs 1`,
with training and pilots, after start-up. Long runs of the C baseline give 0.0956 +- 0.0003 (one standard error).

{markdown(["Seed", "Estimate and 95% half-width", "Chosen", "CPU s"], answers)}

## Second derivatives

The reference values are closed forms, and for the planar model the master equation's second difference with step 2.

{markdown(["Derivative", "Reference", "Estimate and 95% half-width"], second_derivatives(quick))}
""")
