import pytest

import coupledsens as cs
from tests.helpers import flow, quietly

NOISE = {"kind": "ornstein-uhlenbeck", "mean": 10, "sd": 1, "time_constant": 1}


def raster(source, **options):
    model = cs.Model(inputs={"drive": source}, continuous={"V": flow(-50, "drive")}, units={"drive": "mV/ms"})
    return cs.simulate(model, "spike_count", t_end=10, replicates=6, record=4, seed=1, **options).plot("raster").axes[0]


@quietly
@pytest.mark.parametrize(("more", "start"), [({}, "drive in trial 1: "), ({"frozen": 1}, "drive: ")])
def test_the_caption_says_whether_the_stimulus_is_that_of_one_trial(more, start):
    [caption] = raster(NOISE | more).texts
    assert caption.get_text().startswith(start) and caption.get_text().endswith(" mV/ms")


@quietly
def test_a_steady_stimulus_has_one_value():
    assert raster(NOISE | {"sd": 0}, method="stepped").texts[0].get_text() == "drive: 10 mV/ms"


@quietly
def test_spikes_without_trajectories():
    axes = raster(NOISE, times=0)
    assert axes.get_title("left") == "spikes in 4 trials" and len(axes.collections[0].get_segments()) == 4
