"""What the studies share: Markdown tables and the look of the figures."""

import platform
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import coupledsens as cs

# Okabe and Ito's colours, as in the package's reports.
COLOURS = {"independent": "#555555", "crn": "#E69F00", "crp": "#009E73", "cfd": "#0072B2"}
PAPERS = ["independent", "crn", "crp", "cfd"]  # the couplings that the paper has
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def processor():
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    return named[1] if named else platform.machine()


def save(figure, path):
    figure.savefig(path, dpi=110)


@contextmanager
def recorded_warnings():
    """Studies read diagnostics from their results, so they need not be printed."""
    with warnings.catch_warnings(action="ignore", category=cs.DiagnosticWarning):
        yield


def seconds_for_each_path(model, parameter, t_end):
    """Of a batch that fills the vector lanes, at NEURON's usual time step."""
    values = [model.parameters[parameter] * (1 + i / 1e4) for i in range(16)]
    options = {"t_end": t_end, "method": "stepped", "time_step": 0.025, "replicates": 1, "jobs": 1, "seed": 1}
    return cs.scan(model, "spike_count", {parameter: values}, **options).table.cpu_seconds.mean()
