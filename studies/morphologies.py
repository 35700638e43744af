"""reports/morphologies.md: real reconstructions, here and in NEURON's Import3d.

`python -m studies.morphologies FOLDER...` takes one folder for each source.
"""

import contextlib
import io
import itertools
import math
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from fnmatch import fnmatch
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import click

import coupledsens as cs

from .common import markdown, recorded_warnings

RESISTIVITY, LEAK, D_LAMBDA = 100, 0.1, 0.05  # ohm cm, mS/cm^2
FILES_EACH, LEAST_BYTES, TOLERANCE = 5, 30_000, 0.01
REPORT = Path(__file__).parents[1] / "reports" / "morphologies.md"


class Measures(NamedTuple):
    area: float  # um^2
    resistance: float  # megohms, at the middle of the first soma section
    compartments: int


def area_of(sections):
    cones = [pair for section in sections for pair in itertools.pairwise(section["points"])]
    return sum(math.pi * (a[3] + b[3]) / 2 * math.hypot(math.dist(a[:3], b[:3]), (a[3] - b[3]) / 2) for a, b in cones)


def input_resistance(sections):
    """The steady rise in mV under 1 nA."""
    model = cs.Model(
        morphology={"resistivity": RESISTIVITY, "sections": sections},
        continuous={"V": {"initial": 0, "derivative": f"I_axial + 1e5 * soma / area - {LEAK} * V"}},
    )
    with recorded_warnings():
        result = cs.simulate(model, "final(V)", t_end=15 / LEAK, method="mean-field", time_step=0.5, record=0, jobs=1)
    return float(result.table["mean"][0])


def ours(path, scale=1.0, d_lambda=D_LAMBDA):
    sections = cs.read_morphology(path, d_lambda=d_lambda, resistivity=RESISTIVITY, capacitance=1, scale=scale)
    return Measures(area_of(sections), input_resistance(sections), sum(own["compartments"] for own in sections))


def import3d(path, scale=1.0, d_lambda=D_LAMBDA):
    from neuron import h

    h.load_file("stdlib.hoc"), h.load_file("import3d.hoc")
    reader = h.Import3d_Neurolucida3() if Path(path).suffix.lower() == ".asc" else h.Import3d_SWC_read()
    reader.quiet, cell = 1, type("Cell", (), {})()
    with contextlib.redirect_stdout(io.StringIO()):
        reader.input(str(path))
        h.Import3d_GUI(reader, 0).instantiate(cell)
    try:
        for own in cell.all:
            for i in range(own.n3d() * (scale != 1)):
                own.pt3dchange(i, *(scale * read(i) for read in (own.x3d, own.y3d, own.z3d, own.diam3d)))
            own.Ra = RESISTIVITY
            own.nseg = int((own.L / (d_lambda * h.lambda_f(100, sec=own)) + 0.9) / 2) * 2 + 1
            own.insert("pas")
            own.g_pas = LEAK / 1000
        site = cell.soma[0] if hasattr(cell, "soma") else h.SectionRef(sec=cell.all[0]).root
        h.finitialize(-70)
        impedance = h.Impedance()
        impedance.loc(0.5, sec=site)
        impedance.compute(0)
        area = sum(segment.area() for own in cell.all for segment in own)
        return Measures(area, impedance.input(0.5, sec=site), sum(own.nseg for own in cell.all))
    finally:
        for own in cell.all:
            h.delete_section(sec=own)


def import3d_apart(path, scale):
    """None if Import3d fails, which may take its process with it."""
    with ProcessPoolExecutor(1) as pool, contextlib.suppress(RuntimeError, BrokenProcessPool):
        return pool.submit(import3d, path, scale).result()


def tidied(path):
    """The same points in the order that Import3d expects: one tree, depth first, with the soma's points leading."""
    rows = [line.partition("#")[0].split()[:7] for line in path.read_text(errors="replace").splitlines()]
    rows = {int(float(row[0])): (int(float(row[1])), row[2:6], int(float(row[6]))) for row in rows if row}
    children = {label: [] for label in rows}
    for label, (_, _, parent) in sorted(rows.items(), key=lambda item: (item[1][0] != 1, item[0])):
        children.get(parent, []).append(label)
    root = min(rows, key=lambda label: (rows[label][0] != 1, label))
    while rows[root][2] in rows:
        root = rows[root][2]
    waiting, numbers, lines = [root], {}, []
    while waiting:
        kind, place, parent = rows[label := waiting.pop()]
        numbers[label] = len(numbers) + 1
        lines.append(f"{numbers[label]} {kind} {' '.join(place)} {numbers.get(parent, -1)}\n")
        waiting += reversed(children[label])
    return "".join(lines)


def sample(folder):
    files = sorted(own for own in folder.rglob("*") if own.suffix.lower() in (".swc", ".asc"))
    distinct = {}
    for own in files:
        if own.stat().st_size > LEAST_BYTES:
            distinct.setdefault(own.read_bytes(), own)
    return list(distinct.values())[:FILES_EACH]


def gaps(mine, theirs):
    return [mine.area / theirs.area - 1, mine.resistance / theirs.resistance - 1] if theirs else []


def agrees(found):
    return bool(found) and max(map(abs, found)) <= TOLERANCE


def shown(found):
    return [f"{round(gap, 4) + 0:+.2%}" for gap in found] or ["Import3d fails", ""]


def compare(path, scale):
    """A verdict, the table's cells, and remarks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cs.DiagnosticWarning)
        try:
            mine = ours(path, scale)
        except cs.InputError as error:
            theirs = "Import3d reads it" if import3d_apart(path, scale) else "Import3d fails too"
            return "refused", ["refused", "", "", ""], [f"Refused: {str(error).removeprefix(f'{path}: ')}", theirs]
    remarks = [
        f"Warning: {str(own.message).removeprefix(f'{path.name}: ')}"
        for own in caught
        if own.category is cs.DiagnosticWarning
    ]
    found = gaps(mine, import3d_apart(path, scale))
    verdict = "agrees" if agrees(found) else "differs"
    if verdict == "differs" and path.suffix.lower() == ".swc":
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder) / path.name).write_text(tidied(path))
            again = gaps(mine, import3d_apart(copy, scale))
        verdict = "agrees once tidied" if agrees(again) else verdict
        remarks.append(f"Against Import3d on the tidied file: {', '.join(filter(None, shown(again)))}")
    return verdict, [f"{mine.area:,.0f}", f"{mine.resistance:.4g}", *shown(found)], remarks


@click.command()
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--scale", "scales", multiple=True, metavar="PATTERN=UM", help="The unit of files whose paths match.")
def main(folders, scales):
    """Compare the files of each folder, and write reports/morphologies.md."""
    units = [text.rpartition("=")[::2] for text in scales]
    rows, remarks, verdicts = [], [], {".swc": [], ".asc": []}
    for folder in folders:
        for path in sample(folder):
            scale = next((float(unit) for pattern, unit in units if fnmatch(str(path), pattern)), 1.0)
            verdict, cells, notes = compare(path, scale)
            print(path.name, verdict, *cells, *notes, sep=" | ", flush=True)
            verdicts[path.suffix.lower()].append(verdict)
            rows.append([folder.name, f"`{path.name}`", *cells])
            remarks += [[f"`{path.name}`", ". ".join(notes)]] if notes else []
    kinds = ("agrees", "agrees once tidied", "differs", "refused")
    totals = [[suffix[1:].upper(), len(own), *map(own.count, kinds)] for suffix, own in verdicts.items()]
    options = "".join(f" --scale '{text}'" for text in scales)
    columns = ["Area, um^2", "Input resistance, megohms", "Area differs by", "Resistance differs by"]
    REPORT.write_text(f"""# Morphologies against Import3d

Real reconstructions are read by `cs.read_morphology`, and by the Import3d of NEURON {version("neuron")}.
Each becomes a passive cell of {LEAK} mS/cm^2 and {RESISTIVITY} ohm cm, cut by the d-lambda rule at {D_LAMBDA}.
The input resistance is that at the middle of the first soma section, or of the root if there is no soma.
[Morphologies](../docs/morphologies.md) has the rules.

```sh
python -m studies.morphologies{options} FOLDER...
```

Each folder holds the SWC or ASC files of one GitHub repository, and is named OWNER+NAME. The sample is its first
{FILES_EACH} distinct files of more than {LEAST_BYTES // 1000} kB, in the order of their paths, readable or not.
Both programs get the same scale.

{markdown(["Format", "Files", "Within 1%", "Within 1% once tidied", "Differ", "Refused"], totals)}

Import3d's result depends on the order of the lines: it starts a section wherever a point does not follow its parent,
and may fail where a parent comes later. It also keeps loose fragments. So where the two differ, it reads a *tidied*
copy too: only the soma's tree, numbered depth first.

## Every file

The differences are ours over Import3d's, less 1.

{markdown(["Source", "File", *columns], rows)}

## Warnings, refusals and differences

{markdown(["File", "Remark"], remarks)}
""")


if __name__ == "__main__":
    main()
