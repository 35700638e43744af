import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import quietly

pytestmark = quietly


def chain(count):
    """X rises and then dies away, and its start is fed by `count` parameters."""
    parameters = {f"k{index}": 10.0 * (index + 1) for index in range(count)}
    reactions = [
        {"equation": "-> X", "propensity": f"({' + '.join(parameters)}) * exp(-t)"},
        {"equation": "X ->", "rate_constant": 1},
    ]
    return cs.Model(name="chain", parameters=parameters, species={"X": 0}, reactions=reactions)


def course(parameters, at="0:5:51", **options):
    return cs.sensitivity(chain(8), "final(X)", parameters, at=at, method="mean-field", **options)


def test_the_text_gives_the_peak_the_end_and_a_few_times():
    result = course("k0")
    text = " ".join(repr(result).split())
    assert "largest in size at t = 1, where it is 0.3678" in text and "At the end, t = 5, it is 0.0336" in text
    assert "11 of 51 times" in text and text.count("d(final(X))/d(k0)") == 1 + 11
    assert result.to_text(verbose=True).count("d(final(X))/d(k0)") == 1 + 51


def test_a_flag_at_a_hidden_time_is_named():
    result = course("k0")
    result.table.loc[1, "flags"] = "heavy tail"
    assert "1 flagged row: heavy tail" in repr(result)


def test_a_few_parameters_share_a_panel():
    [axes] = course(["k0", "k1", "k2"]).plot().axes
    curves = [line for line in axes.lines if line.get_label().startswith("k")]
    assert len({line.get_color() for line in curves}) == 3
    assert [max(line.get_ydata()) for line in curves] == pytest.approx(np.array([3, 2, 1]) / np.e, rel=1e-3)


def test_many_parameters_make_a_heat_map():
    result = course("all")
    for kind in (None, "heat_map"):
        axes = result.plot(kind).axes[0]
        assert axes.get_yticklabels()[0].get_text() == "k7 (+8)"
        assert axes.collections[0].get_array()[:, 10].data == pytest.approx(np.arange(8, 0, -1) / np.e, rel=1e-3)
    assert result.to_html().count("<img") == 1 and "leading 6 of 8 parameters" in repr(result)
    with pytest.raises(cs.InputError, match="time course"):
        result.plot("effects")


@pytest.mark.parametrize("options", [{"at": [2]}, {"at": "0:5:6", "order": 2}])
def test_one_time_and_second_derivatives_can_be_drawn(options):
    assert course(["k0", "k1", "k2", "k3"], **options).to_html().count("<img") <= 2


def test_a_sampled_curve_has_its_band():
    result = cs.simulate("birth-death", "final(X)", at="0:5:11", simultaneous=True, seed=1)
    [axes] = result.plot().axes
    assert (
        "joint" in axes.get_title("left")
        and axes.collections[0].get_paths()[0].vertices[:, 1].max() == result.table.ci_high.max()
    )
