"""One release never runs another's machine code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import coupledsens

DRAW = """
from coupledsens.compiler.kernel import Kernel
from coupledsens.formats import load_model
from coupledsens.simulator import streams
import pathlib, sys
if sys.argv[1:]:
    pathlib.Path(streams.__file__).write_text(sys.argv[1])
words = streams.new_streams(1)
Kernel(streams.seed)(words, streams.stream_key(1), 1, 0)
print(words[0, 0], load_model("birth-death").name)
"""


def test_a_zipped_or_upgraded_package_runs_its_own_code(tmp_path):
    def draw(path, *upgrade):
        environment = {
            "PYTHONPATH": str(path),
            "COUPLEDSENS_CACHE": str(tmp_path / "cache"),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        command = [sys.executable, "-c", DRAW, *upgrade]
        return subprocess.check_output(command, env=os.environ | environment, cwd=tmp_path, text=True)

    def zipped(name):
        return shutil.make_archive(tmp_path / name, "zip", folder)

    folder = tmp_path / "installed"
    package = shutil.copytree(
        Path(coupledsens.__file__).parent, folder / "coupledsens", ignore=shutil.ignore_patterns("*.pyc")
    )
    source = (package / "simulator" / "streams.py").read_text(encoding="utf-8")
    old_zip = zipped("old")
    during = draw(folder, source.replace("0x9E3779B97F4A7C15", "0x9E3779B97F4A7C17").replace("z, 31", "z, 29"))
    after = draw(folder)
    assert during != after and during.endswith("birth-death\n")
    shutil.rmtree(tmp_path / "cache")
    assert (draw(old_zip), draw(zipped("new"))) == (during, after)
