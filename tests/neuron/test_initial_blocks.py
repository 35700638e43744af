"""What the INITIAL blocks of point processes work out from their parameters."""

import pytest
from neuron import h

import coupledsens as cs
from tests.helpers import assert_estimates
from tests.neuron.cells import kept, leaky, notes, run_neuron
from tests.neuron.test_inputs import MOMENTS, RESISTANCE, RUN, connect, netstim

pytestmark = pytest.mark.usefixtures("mechanisms")


def test_a_connections_start_follows_the_parameters_or_has_a_note():
    soma = leaky("soma")
    links = [connect(netstim(), h.Primed(soma(0.5)), 0.005) for _ in range(2)]
    links[1].syn().u0 = 0.2
    model = cs.from_neuron(soma)
    assert "extra of Primed starts at NEURON's number" in notes(model) and "u of Primed" not in notes(model)
    next(link for link in links if link.syn().u0 == model.parameters["u0_Primed"]).syn().u0 = 2
    ours = cs.simulate(model.with_parameters(u0_Primed=2), "final(V)", t_end=8, method="mean-field").table["mean"][0]
    assert ours == pytest.approx(run_neuron(soma(0.5)._ref_v, 8)[-1], abs=0.01)


def test_a_noise_whose_constants_are_set_under_a_condition():
    kept(h.Guarded((soma := leaky("soma"))(0.5)))
    model = cs.from_neuron(soma).with_parameters(tau_Guarded=2)
    assert_estimates(cs.simulate(model, MOMENTS, **RUN), -50 + 0.02 * RESISTANCE, (0.05 * RESISTANCE) ** 2 * 2 / 3)
