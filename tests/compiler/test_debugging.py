"""The checked mode and the Python mode, each in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from coupledsens.simulator.methods import METHODS
from tests.compiler.every_engine import CASES, run

ROOT = Path(__file__).parents[2]
WITHOUT_LANES = ["general", "mean field", "piecewise constant", "shielded", "multilevel"]


def in_mode(mode, module, *arguments):
    command = [sys.executable, "-m", f"tests.compiler.{module}", *arguments]
    done = subprocess.run(command, env=os.environ | {"COUPLEDSENS_KERNELS": mode}, cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.mark.parametrize(("mode", "names"), [("checked", list(CASES)), ("python", WITHOUT_LANES)])
def test_the_engines_take_the_same_paths(mode, names):
    found = in_mode(mode, "every_engine", *names)
    for name in names:
        assert found[name]["means"] == pytest.approx(run(name)["means"], rel=1e-4), name
    if mode == "checked":
        engines = {engine.name for method in METHODS.values() for engine in method.engines}
        assert engines <= {own["engine"] for own in found.values()}


def test_a_bad_access_is_named_with_its_kernel_and_line():
    found = in_mode("checked", "bad_accesses")
    lines = (ROOT / "tests" / "compiler" / "bad_accesses.py").read_text().splitlines()
    marked = [(number, *line.strip().split("  # ")) for number, line in enumerate(lines, 1) if "  # " in line]
    assert found[0] is None and len(found) == len(marked) + 1
    for message, (number, statement, problem) in zip(found[1:], marked, strict=True):
        assert message.startswith(f"in the kernel __main__.access: {problem}\n")
        assert f"bad_accesses.py, line {number}, " in message and message.endswith(statement)
