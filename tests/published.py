"""The public model files and their expected results. Tests that use them skip where they are absent."""

import re
from pathlib import Path

import pytest

PUBLIC = Path(__file__).parents[2] / "shared" / "public"
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public model files are not beside the checkout")

CELLS = {  # the entry file, the file of spike times, and their unit in ms
    "hh_tutorial": ("Tutorial/Source/LEMS_HH_Simulation.xml", "Tutorial/Source/test/.test.mep", 1),
    "nml2_ex5_detcell": ("LEMSexamples/LEMS_NML2_Ex5_DetCell.xml", "LEMSexamples/test/.test.ex5.mep", 1),
    "nml2_ex10_q10": ("LEMSexamples/LEMS_NML2_Ex10_Q10.xml", "LEMSexamples/test/.test.ex10.mep", 1),
    "pospischil_RS": ("NeuroML2/cells/RS/LEMS_RS.xml", "NEURON_MODIFIED/.test.RS.spikes.mep", 1),
    "pospischil_IB": ("NeuroML2/cells/IB/LEMS_IB.xml", "NEURON_MODIFIED/.test.IB.spikes.mep", 1),
    "wang_buzsaki": ("NeuroML2/LEMS/LEMS_WangBuzsaki.xml", ".test.wb.mep", 1),
    "golgi_soma": ("NeuroML2/LEMS_Soma_Test_HELPER.xml", "NEURON/test/.test.soma.mep", 1000),
    "golgi_kahp_ks": ("NeuroML2/LEMS_KAHP_Test.xml", "NEURON/test/.test.sk2.mep", 1000),
}


def cell_file(cell):
    return PUBLIC / "neuroml" / cell / CELLS[cell][0]


def published_times(cell):
    """Each experiment's threshold crossings, in ms."""
    text = (PUBLIC / "neuroml" / cell / CELLS[cell][1]).read_text()
    lists = re.findall(r"^\s*spike times:\s*\[(.*?)\]", text, re.MULTILINE | re.DOTALL)
    return [[CELLS[cell][2] * float(time) for time in found.split(",")] for found in lists]


def dsmts_cases():
    return sorted(path.name for path in (PUBLIC / "dsmts").glob("0*"))
