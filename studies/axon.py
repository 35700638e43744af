"""How the jitter of a spike's arrival depends on an axon's diameter and on each channel's density."""

from matplotlib.figure import Figure

import coupledsens as cs

from .common import BLUE, markdown, save

JITTER = "sd(first_spike_time)"
RANGES = {"d": "0.2:1:7:log", "g_Na": "90:240:6", "g_K": "24:60:6"}


def main(folder, quick):
    model = cs.load_model("hodgkin-huxley-axon")
    options = {"replicates": 4 if quick else 400, "time_step": 0.02, "t_end": 12, "seed": 1}
    figure, rows = Figure(figsize=(10, 3), layout="constrained"), []
    for axes, (label, values) in zip(figure.subplots(1, 3, sharey=True), RANGES.items(), strict=True):
        table = cs.scan(model, JITTER, {label: values}, **options).table
        axes.fill_between(table[label], 1e3 * table.ci_low, 1e3 * table.ci_high, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(table[label], 1e3 * table["mean"], ".-", color=BLUE)
        axes.set(xlabel=f"{label} ({model.to_dict()['units'][label]})", ylabel="jitter (us)" * (label == "d"))
        row = cs.sensitivity(model, JITTER, label, step="20%", bias_check=False, **options).table.iloc[0]
        flags = ", ".join(sorted({*", ".join(table["flags"]).split(", ")} - {""}))
        rows.append(
            [f"`{label}`", f"{row.elasticity:.2f} ({row.elasticity_low:.2f} to {row.elasticity_high:.2f})", flags]
        )
    save(figure, folder / "axon.png")
    shares = cs.noise(model, JITTER, **options).table.itertuples()
    shares = [[row.channel, f"{row.share:.2f} ({row.share_low:.2f} to {row.share_high:.2f})"] for row in shares]
    (folder / "axon.md").write_text(f"""# Jitter in a thin axon

The jitter is the standard deviation of the time at which a spike arrives 0.9 mm along `hodgkin-huxley-axon`. Each point
has {options["replicates"]} trials by the stepped method. Bands and brackets are 95% intervals. A density sets both the
conductance and the number of channels. Written by `python -m studies axon`.

![Jitter against diameter and densities](axon.png)

An elasticity is the change in the jitter, in percent, for 1% of the parameter, at the model's own values.

{markdown(["Parameter", "Elasticity", "Flags along its curve"], rows)}

{markdown(["Channel", "Its share of the arrival time's variance"], shares)}
""")
