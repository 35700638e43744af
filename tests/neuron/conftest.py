import gc
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from neuron import h, load_mechanisms

from tests.neuron import made_up
from tests.neuron.cells import KEPT


@pytest.fixture(scope="session")  # NEURON loads a name only once, and a worker may come back to this folder
def mechanisms(tmp_path_factory, worker_id):
    """All in one build, which the workers share."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "nmodl"
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            shutil.copytree(Path(__file__).parents[1] / "fixtures" / "nmodl", folder)
            for seed in range(made_up.COUNT):
                (folder / f"made{seed}.mod").write_text(made_up.mechanism(seed))
            command = [Path(sys.executable).with_name("nrnivmodl"), "-incflags", "-O0"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
    assert load_mechanisms(str(folder))


@pytest.fixture(autouse=True)
def fresh_neuron():
    h.load_file("stdrun.hoc")
    h("proc init() { finitialize(v_init) }")
    h.tstop, h.v_init, h.celsius, h.usetable_hh, h.dt, h.steps_per_ms = 5, -65, 6.3, 1, 0.001, 1000
    yield
    KEPT.clear()
    gc.collect()
    for section in list(h.allsec()):
        h.fstim(0, sec=section)
        h.delete_section(sec=section)
