"""Published cells with dendrites, and channels alone."""

import re
from pathlib import Path

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import assert_estimates, quietly
from tests.published import PUBLIC, needs_public

CHANNEL = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="k">
<ionChannelHH id="k" conductance="10pS" species="k"><gateHHrates id="n" instances="2">
<forwardRate type="HHExpRate" rate="1per_ms" midpoint="0mV" scale="20mV"/>
<reverseRate type="HHExpRate" rate="1per_ms" midpoint="0mV" scale="-20mV"/>
</gateHHrates></ionChannelHH></neuroml>"""


@needs_public
@quietly
@pytest.mark.parametrize(
    ("cell", "unit", "t_end", "time_step"),
    [
        ("pyramidal_9", 1, None, 0.01),
        ("olfactory_granule", 1, 150, 0.01),
        ("golgi", 1000, 600, 0.025),
        ("hay_l5", 1, 900, 0.025),
        ("mitral", 1, 100, 0.01),
    ],
)
def test_spike_times_are_the_published_ones(cell, unit, t_end, time_step):
    """Two cells show the references' own time steps; docs/model-files.md has the figures."""
    [entry], [times] = (list((PUBLIC / "neuroml-trees" / cell).rglob(pattern)) for pattern in ("LEMS_*", "*.mep"))
    expected = unit * np.array(
        re.search(r"^\s*spike times:\s*\[(.*?)\]", times.read_text(), re.M | re.S)[1].split(","), float
    )
    found = cs.simulate(
        entry, "spike_count", method="mean-field", t_end=t_end, time_step=time_step, times=0
    ).spike_times.t
    allowed = 0.015 if cell in ("mitral", "olfactory_granule") else 0.01
    assert list(found) == pytest.approx(list(expected[expected < (t_end or np.inf)]), rel=allowed)


def test_a_channel_alone_is_a_clamped_patch(tmp_path):
    Path(tmp_path / "k.channel.nml").write_text(CHANNEL)
    model = cs.load_model(tmp_path / "k.channel.nml").with_parameters(N=400, V_hold=-40)
    before = 1 / (1 + np.exp(4))
    opened = 0.5 + (before - 0.5) * np.exp(-2 * 0.5)
    assert_estimates(cs.simulate(model, "final(open)", t_end=1.5, seed=1), 400 * opened**2)
    assert_estimates(cs.sensitivity(model, "final(open)", "V_step", precision="5%", seed=1), 400 * 2 * 0.5 * 0.025)
