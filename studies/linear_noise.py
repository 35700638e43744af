"""reports/linear-noise.md: how large an error passes the check, and the public cells against stepped paths."""

import numpy as np

import coupledsens as cs

from .common import markdown

PYLORIC = ("AB_PD", "LP", "PY")
CHECKS = (None, 200, 32)  # paths: the usual 2,000 of a small model, and those of larger cells
LADDERS = {  # the model, its output, the parameters that are scaled, and the factors
    "`regular-spiking`": ("regular-spiking", "isi(1)", ["N_Na", "N_Kd", "N_M"], [10, 1, 0.1, 0.05, 0.02, 0.01, 0.003]),
    "`regular-spiking`, first spike": ("regular-spiking", "first_spike_time", ["N_M"], [1, 0.1, 0.03, 0.01, 0.003]),
    "`hodgkin-huxley`": ("hodgkin-huxley", "first_spike_time", ["N_Na", "N_K"], [100, 10, 3, 1, 0.3, 0.1]),
}


def rung(model, output, slope, quick):
    """The errors of the sd and of its slope against many stepped paths, and how often each size of check flags them."""
    options = {"t_end": 150 if output == "isi(1)" or "v_T" in model.parameters else 20}
    many = options | {"method": "stepped", "replicates": 200 if quick else 20_000, "time_step": 0.025, "seed": 99}
    linear = options | {"method": "linear-noise"}
    sd, errors = f"sd({output})", []
    for verb, arguments, column in ((cs.simulate, [], "mean"), (cs.sensitivity, [slope], "estimate")):
        own = {"bias_check": False, "step": "4%"} if arguments else {"record": 0}
        truth = verb(model, sd, *arguments, **many | own).table.iloc[0]
        found = verb(model, sd, *arguments, replicates=0, **linear).table[column][0]
        error = found / truth[column] - 1
        errors.append((error, abs(found * truth.std_error / truth[column] ** 2)))
    seeds = range(1 if quick else 10)
    flagged = [
        np.mean(
            [bool(cs.simulate(model, sd, record=0, replicates=n, seed=s, **linear).table["flags"][0]) for s in seeds]
        )
        for n in CHECKS
    ]
    return errors, flagged


def ladders(quick):
    rows = []
    for label, (name, output, counts, factors) in LADDERS.items():
        base = cs.load_model(name).with_parameters({"I_app": 10} if name == "hodgkin-huxley" else {})
        for factor in factors[:1] if quick else factors:
            model = base.with_parameters({key: round(factor * base.parameters[key]) for key in counts})
            errors, flagged = rung(model, output, "I_app", quick)
            shown = ["undefined" if np.isnan(error) else f"{error:+.1%} +- {noise:.1%}" for error, noise in errors]
            fewest = min(model.parameters[key] for key in counts)
            rows.append([label, f"`{output}`", f"{fewest:,.0f}", *shown, *(f"{share:.0%}" for share in flagged)])
    checks = [f"Flagged by {paths or 2000:,} paths" for paths in CHECKS]
    return markdown(["Model", "Output", "Fewest channels", "Error of the sd", "Of its slope in `I_app`", *checks], rows)


def public_cells(folder):
    rows = []
    entries = sorted(folder.glob("neuroml*/*/**/LEMS*.xml"))
    for entry, cell in ((own, cell) for own in entries for cell in (PYLORIC if "Pyloric" in own.name else [None])):
        name = f"{entry.relative_to(folder).parts[1]}: `{cell or entry.name}`"
        try:
            model = cs.load_model(entry, cell=cell)
            result = cs.simulate(
                model, ["first_spike_time", "sd(first_spike_time)"], method="linear-noise", record=0, seed=1
            )
        except cs.CoupledsensError as error:
            rows.append([name, "", "", "", str(error).rpartition(": ")[2].partition(";")[0]])
            continue
        (time, sd), flags = result.table["mean"], result.table["flags"][0]
        options = {
            "t_end": min(1.2 * time + 12 * sd, result.settings["t_end"]),
            "method": "stepped",
            "record": 0,
            "seed": 2,
        }
        paths = int(np.clip(4 * result.table.check_paths[0], 128, 4000))
        row = cs.simulate(model, "sd(first_spike_time)", replicates=paths, **options).table.iloc[0]
        stepped = "undefined" if np.isnan(row["mean"]) else f"{row['mean']:.3g} +- {row.std_error:.1g}"
        rows.append([name, f"{time:.5g}", f"{sd:.3g}", stepped, flags])
        print(*rows[-1], flush=True)
    return markdown(
        ["Cell", "First spike, ms", "Its sd, by linear noise", "By other stepped paths", "Flag, or refusal"], rows
    )


def main(folder, quick):
    public = folder.parents[1] / "shared" / "public"
    cells = public_cells(public) if public.is_dir() and not quick else "The public cells were not beside the checkout."
    (folder / "linear-noise.md").write_text(f"""# Linear noise

`python -m studies linear_noise` writes this page. [The manual](../docs/linear-noise.md) describes the method.

## A ladder of channel counts

Errors are against 20,000 stepped paths, or pairs at a step of 4%, with their standard errors. Each check ran with ten
seeds.

{ladders(quick)}

## The public cells

Every entry file, on its own protocol, with every channel random.

{cells}
""")
