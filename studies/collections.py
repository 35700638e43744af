"""How much of each public collection runs. `python -m studies.collections --help` says where the files go."""

import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

import coupledsens as cs

from .common import markdown, recorded_warnings
from .published_cells import GROUPS

RUNS, NO_NOISE = "runs", "no reactions, and so no noise"
CAUSES = {  # by words of the message
    "delay": "delays",
    "algebraic": "algebraic rules",
    "fast reaction": "fast reactions",
    "SBML package": "packages such as comp and qual",
    "stoichiometr": "stoichiometry that changes or is not whole",
    "negative": "a count or a rate turns negative",
    "time limit": "no answer in the time limit",
    "whole number|not a count": "an amount that is not whole",
    "be integrated|unstable|became nan|became inf|is nan|is inf": "a value blows up or is undefined",
    "no such file|cannot find|cannot read|not defined|unknown": "it refers to something that is missing",
    "no gate with kinetics": "a leak, with nothing to simulate",
    "no species|no parameters": "nothing to simulate or to vary",
    "holds no <cell>": "an abstract cell, with no channels",
    "synap|network|population": "networks or synapses",
    "not valid|well-formed|gives segment": "errors or gaps in the file",
}


def cause(error):
    message = str(error).partition(".xml: ")[2] or str(error).partition(".nml: ")[2] or str(error)
    print("   ", message[:200], file=sys.stderr, flush=True)
    return next((words for pattern, words in CAUSES.items() if re.search(pattern, message, re.I)), "other")


def derivative(model):
    """Of the first species that a reaction changes, in the first parameter of a rate, over 10 units of time."""
    sections = model.to_dict()
    laws = " ".join(str(entry["propensity"]) for entry in sections["reactions"]) + str(sections.get("expressions"))
    words = dict.fromkeys(re.findall(r"\w+", laws))
    sizes = re.findall(r"\w+", str(sections["species"].values()))
    parameter = next((word for word in words if model.parameters.get(word) and word not in sizes), "all")
    options = {"t_end": 10, "method": "auto", "time_limit": 20, "replicates": 16, "bias_check": False, "jobs": 1}
    output = f"final(`{next(iter(sections['species']))}`)"
    return cs.sensitivity(model, output, parameter, coupler="crn", seed=1, **options).table.estimate[0]


def biomodel(file):
    """Whether it loads, and how it ends. It follows the advice of each refusal, as a user would."""
    options = {}
    for _ in range(4):
        try:
            model = cs.load_model(file, **options)
        except cs.CoupledsensError as error:
            if "--split-by-sign" not in str(error) or "split_by_sign" in options:
                return False, cause(error)
            options["split_by_sign"] = True
            continue
        try:
            if not model.to_dict().get("reactions") or not model.to_dict().get("species"):
                return True, NO_NOISE
            return True, RUNS if np.isfinite(derivative(model)) else "a value blows up or is undefined"
        except cs.CoupledsensError as error:
            scale = re.search(r"--molecules-per-unit ([\d.e+-]+\d)|; ([\d.e+-]+) gives the largest", str(error))
            if scale and "molecules_per_unit" not in options:
                options["molecules_per_unit"] = float(scale[1] or scale[2])
            elif "--split-by-sign" in str(error) and "split_by_sign" not in options:
                options["split_by_sign"] = True
            else:
                return True, cause(error)
    return True, "other"


def neuroml(file):
    """A short path with every channel stochastic."""
    try:
        cs.simulate(file, "final(V)", t_end=0.2, time_step=0.02, method="stepped", replicates=2, record=0, jobs=1)
    except cs.CoupledsensError as error:
        return cause(error)
    return RUNS


def row(collection, total, outcomes):
    counts = Counter(outcomes)
    runs = counts.pop(RUNS, 0)
    rest = "; ".join(f"{words} ({count})" for words, count in counts.most_common())
    print(collection, len(outcomes), runs, rest, flush=True)
    return [collection, f"{len(outcomes)} of {total}", f"**{runs / len(outcomes):.0%}**", rest]


def sample(files, most):
    files = sorted(files)
    return len(files), [files[i] for i in np.unique(np.linspace(0, len(files) - 1, min(most, len(files))).astype(int))]


def biomodels_rows(folder, most):
    total, files = sample(
        [min(own.glob("*.xml"), key=_is_no_sbml) for own in folder.glob("BIOMD0*") if [*own.glob("*.xml")]], most
    )
    outcomes = [biomodel(file) for file in tqdm(files, mininterval=30)]
    yield row("Curated BioModels: it loads", total, [RUNS if loads else words for loads, words in outcomes])
    loaded = [words for loads, words in outcomes if loads]
    yield row("Those that load: a stochastic derivative by `--method auto`", len(loaded), loaded)
    noisy = [words for words in loaded if words != NO_NOISE]
    yield row("The same, of those with reactions", len(noisy), noisy)


def _is_no_sbml(file):
    return b"<sbml" not in file.read_bytes()[:5000]


def neuroml_rows(folder, most):
    for kind in ("cell", "channel"):
        total, files = sample({file.name: file for file in sorted(folder.rglob(f"*.{kind}.nml"))}.values(), most)
        yield row(f"NeuroML {kind} files: a stepped path", total, [neuroml(file) for file in files])


def modeldb_rows(folder):
    for group, entries in GROUPS.items():
        for entry in entries:
            command = [sys.executable, "-m", "studies.modeldb", folder / entry]
            done = subprocess.run(command, capture_output=True, text=True, check=True, stdin=subprocess.DEVNULL)
            print(entry, line := done.stdout.splitlines()[-1], flush=True)
            yield modeldb_row(group, entry, json.loads(line))


def modeldb_row(group, entry, found):
    if "refused" in found:
        return [group, entry, "", "", "refused: " + found["refused"].rpartition(": ")[2], "", ""]
    spikes = ", ".join(map(str, found["spikes"]))
    return [
        group,
        entry,
        found["compartments"],
        f"{found['t_end']:.0f}",
        spikes,
        found["error"],
        f"{found['noisy']:.3g}",
    ]


MODELDB = [
    "Group",
    "ModelDB",
    "Compartments",
    "Run, ms",
    "Spikes: ours, NEURON's",
    "Largest error",
    "With channel noise",
]
NEURON_CELLS = """## NEURON cells

Each is set up by its own scripts, and imported by `cs.from_neuron` with no options. It then runs without channel noise
against NEURON with its tables off, for its own protocol or as much of that as is affordable. NEURON's spike times are
extrapolated from two time steps. The error is in those, or in the voltage where there are none. A random protocol is
compared over 100 of NEURON's trials and 400 of ours. The last column is the mean spike count of eight noisy paths.

The ten that were chosen unseen were picked by their titles, before any was tried. Nine run and match, and one
(2487) is refused by name for its `FUNCTION_TABLE`. Eight were right at the first try.
"""
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command()
@click.option("--biomodels", type=FOLDER, required=True, help="The folder biomodels of sys-bio/BiomodelsStore.")
@click.option("--neuroml", "cells", type=FOLDER, required=True, help="A folder of NeuroML repositories.")
@click.option("--modeldb", type=FOLDER, required=True, help="A folder of compiled ModelDB entries; see modeldb.py.")
@click.option("--most", default=120, help="BioModels to try, evenly spaced; a third as many of each NeuroML kind.")
def main(biomodels, cells, modeldb, most):
    """Write reports/collections.md."""
    with recorded_warnings():
        shares = [*biomodels_rows(biomodels, most), *neuroml_rows(cells, most // 3)]
    sources = ", ".join(sorted(own.name for own in cells.iterdir()))
    (Path(__file__).parents[1] / "reports" / "collections.md").write_text(f"""# Public collections

Written by `python -m studies.collections`. None of the files is part of this project.

{markdown(["Collection", "Tried", "Share that runs", "Causes of the rest"], shares)}

The files are evenly spaced in order of name. BioModels are from sys-bio/BiomodelsStore. Each runs for 10 units of its
time, within 20 s, with `--molecules-per-unit` and `--split-by-sign` where a refusal suggests them. The NeuroML files
are from these repositories of Open Source Brain: {sources}.

{NEURON_CELLS}
{markdown(MODELDB, modeldb_rows(modeldb))}
""")


if __name__ == "__main__":
    main()
