"""The command line's options. Values stay text here, so that the library checks them in one place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]

_HEADINGS = {
    "The model": "set stochastic deterministic stochastic-region site cell molecules-per-unit split-by-sign",
    "The question": "output at by vary range group parameter spread order t-end burn-in time "
    "spike-variable spike-threshold spike-rearm",
    "How precisely": "precision replicates time-limit budget confidence simultaneous seed cells",
    "The difference": "step scheme coupling control-variates extrapolate bias-check",
    "The simulation": "method time-step tolerance random-transition max-jumps fast-paths",
    "Workers": "jobs batch-size checkpoint scheduler progress",
    "Results": "json verbose toml csv report figure save samples density trajectories spike-times record times",
    "Other": "",
}


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


class GroupedCommand(click.Command):
    """Lists its options under their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                heading = next((h for h, flags in _HEADINGS.items() if parameter.opts[0][2:] in flags.split()), "Other")
                sections[heading].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def value(flag: str, metavar: str, text: str) -> Decorator:
    return click.option(flag, metavar=metavar, help=text)


def repeated(flag: str, name: str, metavar: str, text: str) -> Decorator:
    return click.option(flag, name, metavar=metavar, multiple=True, help=f"{text} Repeats.")


def switch(flag: str, text: str) -> Decorator:
    return click.option(f"--{flag}/--no-{flag}", default=None, help=text)


MODEL = _together(
    click.argument("model"),
    repeated("--set", "assignments", "NAME=VALUE", "Override a parameter."),
    repeated("--stochastic", "stochastic", "CHANNEL", "Keep only these channels random; 'none' for none."),
    repeated("--deterministic", "deterministic", "CHANNEL", "Let this channel follow its mean."),
    repeated("--stochastic-region", "regions", "REGION", "Keep channels random only in this part of a cell."),
    repeated("--site", "sites", "NAME=SECTION:X", "Name a place in a cell, X from 0 to 1, to read as V@NAME."),
    value("--cell", "ID", "NeuroML: one cell of several, by its id, its population's, or as POPULATION[2]."),
    value("--molecules-per-unit", "X", "SBML: one unit of amount is X molecules."),
    click.option(
        "--split-by-sign", is_flag=True, help="SBML: a rate that splits no other way runs backwards where negative."
    ),
)
OUTPUTS = _together(
    repeated(
        "--output",
        "outputs",
        "O",
        "firing_rate, spike_count, first_spike_time, isi_mean, isi_variance, isi_cv, stationary_firing_rate, "
        "stationary_isi_mean, stationary_isi_variance, stationary_isi_cv, spike_time(K), isi(K), final(EXPR), "
        "average(EXPR), maximum(EXPR), minimum(EXPR) or first_time(CONDITION); efel(FEATURE). Over trials: "
        "variance(O), sd(O), cv(O), fano(O) or probability(O > X).",
    ),
    value("--spike-variable", "NAME", "The variable that spikes. [V]"),
    value("--spike-threshold", "X", "A spike is a rise through this level, which may be an expression. [0]"),
    value("--spike-rearm", "X", "The next spike counts only after a fall below this level. [-30]"),
)
PARAMETERS = repeated("--parameter", "parameters", "P", "A parameter to vary, or 'all'.")
STEPS = _together(
    PARAMETERS,
    repeated(
        "--step",
        "steps",
        "H",
        "The distance between the two values: 0.5, 5% or NAME=0.5. [5%, or chosen for a precision]",
    ),
    repeated(
        "--spread",
        "spreads",
        "NAME=AMOUNT",
        "How far a parameter is in doubt, for its effect: 5 or 20%. [10%; 2 mV; 1 degree]",
    ),
    value("--scheme", "NAME", "central, forward or backward. [central where possible]"),
)
CONTROLS = switch(
    "control-variates", "Subtract martingales to cut the variance. [where they pay, if no coupling is named]"
)
COURSE = _together(
    value("--at", "FROM:TO:POINTS", "Each output as if the window ended at each of these times; or a list: 1,2,5."),
    click.option("--simultaneous", is_flag=True, help="Widen the intervals so that they all hold together."),
)
COUPLING = click.option(
    "--coupling", "coupler", metavar="NAME", help="auto, independent, crn, crp, cfd or aligned. [auto]"
)
DIFFERENCES = _together(
    STEPS,
    CONTROLS,
    click.option("--order", type=int, default=1, metavar="N", help="2 for second and mixed derivatives. [1]"),
    switch("bias-check", "Estimate the bias by a small run at twice the step. [on]"),
)
SAMPLING = _together(
    value("--t-end", "T", "Paths run from 0 to T. [the model's own]"),
    value("--burn-in", "B", "Outputs are measured from B. [0]"),
    value("--replicates", "N", "A fixed number of replicates; with linear-noise, those of its check, or 0."),
    value("--precision", "X", "Or run until the interval's half-width is this: 1%, or an absolute number."),
    value("--budget", "WORK", "The most work for an estimate with --precision, in about jumps. [4e9]"),
    value("--time-limit", "TIME", "Stop then, with the estimate so far: 90s, 10min or 2h."),
    value("--confidence", "LEVEL", "Of the intervals. [95%]"),
    value("--seed", "N", "[drawn, and reported]"),
    value(
        "--method",
        "NAME",
        "Exact: exact, rtc, gillespie, multilevel. Approximate: stepped, linear-noise, mean-field, langevin, shielded, "
        "piecewise-constant. auto: exact if it can finish in time, else stepped. "
        "[exact; auto with a time limit; stepped with a morphology]",
    ),
    value("--tolerance", "X", "The error allowed in each integration step. [1e-6]"),
    value("--time-step", "DT", "For the time-stepping methods. [found from the model]"),
    repeated("--random-transition", "random_transitions", "'A -> B'", "With shielded: keep just these random."),
    value("--max-jumps", "N", "Stop with an error if one path needs more. [1e9]"),
    switch("fast-paths", "Use the exact shortcuts for models that qualify. [on]"),
    value("--jobs", "N", "Workers on this machine. [all cores]"),
    value("--batch-size", "N", "Replicates in a batch; it changes no result. [about a second's worth]"),
    value("--checkpoint", "DIR", "Store finished batches here, and resume from them."),
    value("--scheduler", "ADDRESS", "Run the batches on this Dask scheduler."),
    switch("progress", "Show a progress bar. [on a terminal]"),
)
FILES = _together(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table."),
    click.option("--verbose", is_flag=True, help="Print every column and every note."),
    value("--csv", "FILE", "Write the results table."),
    value("--report", "FILE.html", "Write a self-contained page."),
    value("--figure", "FILE", "Write the main figure as .png, .svg or .pdf."),
    value("--save", "FILE", "Store the result, for `coupledsens report`."),
)
SAMPLES = value("--samples", "FILE", "Write a CSV row for each replicate.")
QUESTION, RUN = _together(MODEL, OUTPUTS), _together(SAMPLING, FILES, SAMPLES)
