"""The commands. Each imports the library only when it runs, so that `--help` is immediate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import coupledsens as cs

from ..errors import InputError, at, unknown
from . import options as shared
from .delivery import Delivery

if TYPE_CHECKING:
    from ..model.description import Model


class _Program(click.Group):
    command_class = shared.GroupedCommand

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)  # for the report
        return super().parse_args(ctx, args)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(cs.__version__, prog_name="coupledsens")
def program() -> None:
    """How the outputs of a stochastic model depend on its parameters.

    MODEL is a built-in name, or a TOML, SBML, Antimony, NeuroML or LEMS file. To start:

    \b
      coupledsens sensitivity morris-lecar --parameter I_app --output firing_rate --precision 2%
    """


def _pairs(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        label, _, number = text.rpartition("=")
        if not label.strip():
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
        if flag in ("--vary", "--range", "--spread", "--group") and label.strip() in pairs:
            raise InputError(f"{flag} names {label.strip()} twice")
        pairs[label.strip()] = number
    return pairs


def _model(options: dict[str, Any]) -> Model:
    model = cs.load_model(
        options.pop("model"), **{key: options.pop(key) for key in ("cell", "molecules_per_unit", "split_by_sign")}
    )
    changes: dict[str, Any] = _pairs("--set", options.pop("assignments"))
    with at("--set"):
        model = model.with_parameters(changes)
    for label, place in _pairs("--site", options.pop("sites")).items():
        section, _, position = place.strip().partition(":")
        with at("--site"):
            model = model.with_sites(**{label: (section, position or 0.5)})  # type: ignore[arg-type]
    random, steady, regions = options.pop("stochastic"), options.pop("deterministic"), options.pop("regions")
    if not random and not steady and not regions:
        return model
    channels = model.to_dict().get("channels", {})
    for label in steady:
        if label not in channels:
            raise unknown("channel", label, channels)
        if label in random:
            raise InputError(f"{label} cannot be both stochastic and deterministic")
    if random == ("none",) and "none" not in channels:
        return model.with_stochastic()
    random = random or [label for label, entry in channels.items() if entry.get("stochastic", True)]
    return model.with_stochastic(*(label for label in random if label not in steady), regions=regions or None)


def _run(command: str, options: dict[str, Any]) -> None:
    delivery = Delivery(options, options["model"])
    model = _model(options)
    if steps := options.pop("steps", ()):
        options["step"] = steps[0] if len(steps) == 1 and "=" not in steps[0] else _pairs("a repeated --step", steps)
    if spreads := options.pop("spreads", ()):
        options["spread"] = spreads[0] if len(spreads) == 1 and "=" not in spreads[0] else _pairs("--spread", spreads)
    for key, flag in (("vary", "--vary"), ("ranges", "--range"), ("groups", "--group")):
        if options.get(key):
            options[key] = _pairs(flag, options[key])
    if command == "simulate" and options["record"] is None:
        wants_all = delivery.paths.keys() & {"trajectories", "spike_times"}
        options["record"] = "all" if wants_all else 10 if delivery.paths.keys() & {"report", "figure", "save"} else 0
        if not options["record"] and options["checkpoint"]:
            from ..replicates.checkpoint import read_manifest

            manifest = read_manifest(options["checkpoint"])
            options["record"] = manifest["run"].get("record", 0) if manifest else 0
    given = {key: value for key, value in options.items() if value is not None and value != ()}
    delivery.run(lambda: getattr(cs, command)(model, **given))


@program.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def models(as_json: bool) -> None:
    """List the built-in models."""
    import json

    from ..report.text import layout

    rows = [[name, cs.load_model(name).description] for name in cs.builtin_models()]
    listing = {
        "format_version": 1,
        "version": cs.__version__,
        "results": [{"name": a, "description": b} for a, b in rows],
    }
    click.echo(json.dumps(listing, indent=2) if as_json else layout(["name", "description"], rows))


@program.command()
@shared.MODEL
@click.option("--toml", is_flag=True, help="Print a model file to start from.")
@click.option("--json", "as_json", is_flag=True, help="Print the model's sections as JSON.")
def show(toml: bool, as_json: bool, **options: Any) -> None:
    """Show a model's parameters, variables and reactions."""
    import json

    from ..report.equations import describe

    model = _model(options)
    if toml:
        click.echo(model.to_toml().encode(), nl=False)  # TOML is UTF-8, whatever the terminal is
    else:
        click.echo(json.dumps(model.to_dict(), indent=2) if as_json else describe(model))


@program.command()
@shared.QUESTION
@shared.RUN
@shared.CONTROLS
@shared.COURSE
@shared.value("--trajectories", "FILE", "Write the paths as CSV.")
@shared.value("--spike-times", "FILE", "Write the spike times as CSV.")
@shared.value("--record", "N", "How many paths go into those files. [all]")
@click.option("--times", type=int, metavar="N", help="Recorded times, evenly from 0 to the end. [2001]")
def simulate(**options: Any) -> None:
    """Simulate paths, and report the means of outputs."""
    if (
        options["times"] is None
        and options["spike_times"]
        and not any(options[k] for k in ("trajectories", "report", "figure", "save"))
    ):
        options["times"] = 0
    _run("simulate", options)


@program.command()
@shared.QUESTION
@shared.DIFFERENCES
@shared.COUPLING
@shared.switch("extrapolate", "Remove the leading bias with a run at twice the step. [if the step is automatic]")
@shared.COURSE
@shared.value("--by", "PLACE", "region or compartment: where the parameter matters, by linear noise.")
@shared.RUN
def sensitivity(**options: Any) -> None:
    """Estimate derivatives of outputs, with confidence intervals."""
    _run("sensitivity", options)


@program.command()
@shared.QUESTION
@shared.DIFFERENCES
@shared.repeated("--coupling", "couplers", "NAME", "Compare only this with independent paths.")
@shared.RUN
def compare(**options: Any) -> None:
    """Set the couplings side by side, with what each saves."""
    _run("compare", options)


@program.command()
@shared.QUESTION
@shared.repeated("--vary", "vary", "NAME=FROM:TO:POINTS", "Even values; add :log for even ratios, or list them: 1,2,5.")
@shared.STEPS
@shared.COUPLING
@shared.RUN
def scan(**options: Any) -> None:
    """Follow outputs or derivatives over one or two parameters."""
    _run("scan", options)


@program.command()
@shared.QUESTION
@shared.repeated(
    "--range",
    "ranges",
    "NAME=LOW:HIGH",
    "What is known of a parameter; or NAME=20% each way, NAME=LOW:HIGH:log, or NAME=normal:MEAN:SD.",
)
@shared.repeated("--group", "groups", "NAME=A,B", "Give these parameters one index together.")
@shared.COUPLING
@shared.RUN
def sobol(**options: Any) -> None:
    """Share out an output's variance among uncertain parameters."""
    _run("sobol", options)


@program.command()
@shared.QUESTION
@shared.value("--by", "WHAT", "channel; or region or compartment, by linear noise. [channel]")
@shared.RUN
def noise(**options: Any) -> None:
    """Share out the ISI variance, or a jitter, among the channels."""
    _run("noise", options)


@program.command()
@shared.QUESTION
@shared.PARAMETERS
@shared.repeated("--step", "steps", "H", "The distance between the two values of a derivative. [0.2%; 2 for a count]")
@click.option("--time", "--t-end", "time", metavar="T", help="Solve at this time. [the stationary state]")
@shared.value("--cells", "N", "Cells of the coarsest of the three grids. [150 to 5000]")
@shared.FILES
@shared.value("--density", "FILE", "Write the density as CSV.")
def density(**options: Any) -> None:
    """Solve the master equation, with no sampling."""
    _run("density", options)


@program.command()
@click.argument("result")
@shared.FILES
@shared.SAMPLES
def report(result: str, **options: Any) -> None:
    """Print or report a RESULT stored with --save, without simulating."""

    def load() -> cs.Result:
        stored = cs.load_result(result)
        stored._command_line = stored._command_line or ""
        for warning in stored.warnings:
            click.echo(f"warning: {warning}", err=True)
        return stored

    Delivery(options, result).run(load)
