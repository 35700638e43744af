"""NMODL means here what it means in NEURON."""

import random

import numpy as np
import pytest
from neuron import h

import coupledsens as cs
from tests.helpers import quietly
from tests.neuron import made_up
from tests.neuron.cells import assert_same_voltage, kept, leaky, notes, section, stimulus

pytestmark = pytest.mark.usefixtures("mechanisms")

CASES = """ownek owncur+caleak hh+setek neutral state0 start0 startkw twoinit beforechange vshift shifted
twopow half roomy dimer instant atonce early permole gasr remark blend initdt remembers""".split()  # noqa: SIM905


@pytest.mark.parametrize("case", CASES)
def test_what_neuron_does(case):
    assert_same_voltage(leaky("soma", *case.split("+")))


def test_a_global_that_initial_sets_has_neurons_value():
    soma, dendrite = leaky("soma", "glob"), leaky("dend", "glob", length=100, diameter=2)
    dendrite.connect(soma)
    dendrite.q_glob = 5
    assert "the start of glob is NEURON's numbers" in notes(assert_same_voltage(soma))


def test_a_channel_is_counted_by_all_its_currents():
    soma = leaky("soma", "twoions")
    assert cs.from_neuron(soma).parameters["N_twoions"] == round(0.001 * soma(0.5).area() * 1e4 / 20)


def test_a_power_that_is_a_parameter_keeps_its_noise():
    model = assert_same_voltage(leaky("soma", "power"))
    assert model.to_dict()["channels"]["power"]["gates"]["x"]["power"] == 2 and "p_power" not in model.parameters
    assert "depends on p_power, which cannot vary" in notes(model)


def test_a_switch_turns_off_what_cannot_be_read():
    soma = leaky("soma", "switched")
    assert "noise_switched, which cannot vary" in notes(assert_same_voltage(soma))
    soma.noise_switched = 1e-3
    with pytest.raises(cs.InputError, match="draws random numbers"):
        cs.from_neuron(soma)


def test_a_table_that_ends_too_soon_is_a_warning_of_every_result():
    with pytest.warns(cs.DiagnosticWarning, match="formulas of clipped"):
        model = cs.from_neuron(leaky("soma", "clipped", "hh"))
    with pytest.warns(cs.DiagnosticWarning, match="usetable_clipped = 0"):
        cs.simulate(model, "final(V)", t_end=1, method="mean-field")


def test_all_refusals_come_at_once():
    soma = leaky("soma", "opaque", "caleak", "influx", "removal", "switched")
    soma.noise_switched = 1
    kept(h.Vector([1, 2])).play(stimulus(soma(0.5), 0)._ref_dur, 1)
    with pytest.raises(cs.InputError) as caught:
        cs.from_neuron(soma)
    for words in ("switched: normrand() draws random", "opaque: it has a VERBATIM", "sets cai in the same", "].dur: a"):
        assert words in str(caught.value)


def test_in_one_compartment_a_factor_adds_channels():
    soma = leaky("soma", "power")
    model = cs.from_neuron(soma).with_parameters(conductance_factor_power=3)
    counted = cs.simulate(model, "final(power_x0 + power_x1 + power_x2)", t_end=0.01, replicates=2).table["mean"][0]
    assert counted == 3 * model.parameters["N_power"]


def test_what_is_left_out_is_left_out_of_the_check_too():
    model = cs.from_neuron(leaky("soma", "opaque"), leave_out="opaque")
    assert "opaque: left out, as asked" in notes(model) and "checked against NEURON" in notes(model)


def test_a_mismatch_names_the_mechanism_and_both_values():
    soma = leaky("soma", "leaks", nseg=3)
    with pytest.raises(cs.InputError, match=r"mechanism leaks: the current i in soma.* is \S+ here, and \S+ in NEURON"):
        cs.from_neuron(soma)
    with pytest.warns(cs.DiagnosticWarning, match="does not match NEURON"):
        model = cs.from_neuron(soma, strict=False)
    assert "checked against" not in notes(model)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("'length': 20.0", "'length': 20.1", "the area in"),
        ("'Ra': 35.4", "'Ra': 40", "the impedance at 0 Hz"),
        ("'cm': 1.0", "'cm': 1.01", "the impedance at 100 Hz"),
        ("'v_init': -65.0", "'v_init': -64.0", "hh: the start of"),
        ("'gkbar_hh': 0.036", "'gkbar_hh': 0.03601", "hh: the current ik"),
        ("'celsius': 6.3", "'celsius': 6.31", "hh: the rate of change of"),
        ("'stimulus_amp': 0.3", "'stimulus_amp': 0.27", "the voltage at"),
    ],
)
def test_each_part_of_the_check_can_fail(old, new, words, read_once={}):  # noqa: B006
    from coupledsens.api.verification import verify
    from coupledsens.formats.neuron.reading import Request, read

    if not read_once:
        soma, axon = section("soma", "hh"), section("axon", "hh", length=300, diameter=1, nseg=3)
        axon.connect(soma(1))
        stimulus(soma(0.5), 0.3)
        read_once["cell"] = read(soma, Request(None, None, [], True, 0))
    document, evidence = read_once["cell"]
    assert old in repr(document)
    mismatches, _ = verify(cs.Model(**eval(repr(document).replace(old, new))), evidence)
    assert any(words in mismatch for mismatch in mismatches)


@quietly
@pytest.mark.parametrize("seed", range(8))
def test_generated_mechanisms_on_generated_trees(seed):
    draw, sections = random.Random(seed), []
    h.celsius, h.v_init = draw.choice([6.3, 22]), draw.uniform(-80, -55)
    kinds = [f"made{(seed + i) % made_up.COUNT}" for i in range(2)]
    for index in range(1 + seed % 4):
        shape = {"length": draw.uniform(20, 200), "diameter": draw.uniform(1, 8), "nseg": draw.choice([1, 2, 5])}
        sections.append(own := leaky(f"part{index}", *kinds[: draw.choice([1, 2]) if index else 2], **shape))
        if draw.random() < 0.5:
            for x in np.cumsum([draw.uniform(5, 60) for _ in range(4)]):
                own.pt3dadd(x, draw.uniform(0, 20), 0, draw.uniform(0.5, 6))
        if index:
            own.connect(draw.choice(sections[:-1])(draw.choice([0, 0.3, 0.5, 1])), draw.choice([0, 1]))
        own.Ra, own.cm = draw.uniform(50, 300), draw.uniform(0.7, 2)
        for segment in own:
            setattr(segment, f"gbar_{kinds[0]}", draw.uniform(0, 0.004))
    stimulus(draw.choice(sections)(draw.choice([0, 0.5, 1])), 0.1, 2, 5)
    assert assert_same_voltage(sections[0], tolerance=0.05).to_dict()["channels"]
