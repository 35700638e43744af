"""The time-stepping methods against exact paths: speed and error."""

import numpy as np

import coupledsens as cs

from .common import markdown, processor

OUTPUTS = ["stationary_firing_rate", "stationary_isi_variance"]


def cases():
    """Each is a label, a model, its burn-in, the length of a path, and the methods to try."""
    barnacle, squid = cs.load_model("morris-lecar"), cs.load_model("hodgkin-huxley")
    yield "`morris-lecar`", barnacle, 600, 4e5, ["stepped", "langevin"]
    yield "the same, 2 + 2 channels", barnacle.with_parameters(N_Ca=2, N_K=2), 600, 4e5, ["stepped"]
    for area, length in ((1, 4e4), (10, 2e4), (100, 2e4), (1000, 2500)):
        model = squid.with_parameters(N_Na=60 * area, N_K=18 * area)
        yield f"`hodgkin-huxley`, {area:,} um^2", model, 50, length, ["stepped", "langevin", "shielded"]


def main(folder, quick):
    rows = []
    for label, model, burn_in, length, methods in list(cases())[3:4] if quick else cases():
        t_end, paths = burn_in + (100 if quick else length), 2 if quick else 96

        def run(method, paths, model=model, burn_in=burn_in, t_end=t_end):
            options = {"burn_in": burn_in, "t_end": t_end, "replicates": paths, "record": 0, "seed": 1}
            table = cs.simulate(model, OUTPUTS, method=method, **options).table
            return table, paths * t_end / table.cpu_seconds[0]

        exact, speed = run("exact", paths)
        values = [f"{row['mean']:.5g} +- {1.96 * row['std_error']:.2g}" for row in exact.to_dict("records")]
        rows.append([label, "exact", f"{speed:,.0f} ms per s", *values])
        for method in methods:
            try:
                table, own = run(method, paths * (1 if method == "shielded" else 4))
            except cs.RunError:
                rows.append(["", method, "fails", "", ""])
                continue
            widths = 1.96 * np.hypot(table.std_error, exact.std_error) / exact["mean"]
            errors = [f"{a:+.2%} +- {b:.2%}" for a, b in zip(table["mean"] / exact["mean"] - 1, widths, strict=True)]
            rows.append(["", f"{method}, {table.time_step[0]:g} ms", f"**{own / speed:.3g} x**", *errors])
            print(label, *rows[-1], flush=True)
    (folder / "many-channels.md").write_text(f"""# Time steps against exact paths

Stationary statistics, at each method's default time step. An exact row gives values; the rows under it give speed and
errors relative to it. Each +- is the half-width of a 95% interval. Written by `python -m studies many_channels`, with
times from this processor: {processor()}.

{markdown(["Model", "Method", "Speed", "Firing rate, Hz", "ISI variance, ms^2"], rows)}
""")
