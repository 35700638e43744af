"""NeuroML's synapses and sources of spikes, against closed forms and the standard's own differential equations."""

import itertools
import math
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import coupledsens as cs
from tests.formats.test_neuroml_cells import cell, document, leak
from tests.helpers import assert_estimates, quietly

PICOFARADS = NANOSIEMENS = math.pi  # of one segment and of its leak
TIMES = [1, 3, 4.5, 9]
SPIKES = "".join(f'<spike id="{i}" time="{time}ms"/>' for i, time in enumerate(reversed(TIMES)))
ARRAY = f'<spikeArray id="src">{SPIKES}</spikeArray>'
POISSON = '<spikeGeneratorPoisson id="src" averageRate="200Hz"/>'
ONE = '<expOneSynapse id="s" gbase="2nS" erev="60mV" tauDecay="2ms"/>'
TWO = 'gbase="0.002uS" erev="0.06V" tauRise="0.5ms" tauDecay="3ms"'
BLOCK = (
    '<blockMechanism type="voltageConcDepBlockMechanism" species="mg" blockConcentration="1.2mM" '
    'scalingConc="0.9mM" scalingVolt="16mV"/>'
)
DEPRESSION = '<plasticityMechanism type="tsodyksMarkramDepMechanism" initReleaseProb="0.4" tauRec="8ms"/>'
FACILITATION = '<tsodyksMarkramDepFacMechanism id="f" initReleaseProb="0.4" tauRec="8ms" tauFac="5ms"/>'


def plastic(*mechanisms):
    return f'<blockingPlasticSynapse id="s" {TWO}>{"".join(mechanisms)}</blockingPlasticSynapse>'


def projection(*connections, synapse="s"):
    """Each is a member of the source population, and more attributes."""
    rows = "".join(
        f'<connectionWD id="{i}" preCellId="../pre/{member}/src" postCellId="../post[0]" {more}/>'
        for i, (member, more) in enumerate(connections)
    )
    ends = 'presynapticPopulation="pre" postsynapticPopulation="post"'
    return f'<projection id="to_{synapse}" {ends} synapse="{synapse}">{rows}</projection>'


def fed(*attributes):
    rows = "".join(f'<inputW id="{i}" target="../post/0/c" {more}/>' for i, more in enumerate(attributes))
    return f'<inputList id="list" component="in" population="post">{rows}</inputList>'


@pytest.fixture
def load(tmp_path):
    def loaded(components, links, sources=1, segments=1, old="", new="", **options):
        populations = '<population id="post" component="c" size="1"/>'
        populations += f'<population id="pre" component="src" size="{sources}"/>' * bool(sources)
        membrane = cell("c", leak("l", 1), segments).replace("0.0001 ohm_cm", "1e5 ohm_cm")
        text = document(membrane, components, f'<network id="n">{populations}{links}</network>')
        (tmp_path / "file.nml").write_text(text.replace(old, new))
        return cs.load_model(tmp_path / "file.nml", **options)

    return loaded


def means(model, outputs, t_end, **options):
    return list(cs.simulate(model, outputs, t_end=t_end, **options).table["mean"])


def two(age, rise, decay):
    peak = math.log(decay / rise) * rise * decay / (decay - rise)
    return (math.exp(-age / decay) - math.exp(-age / rise)) / (math.exp(-peak / decay) - math.exp(-peak / rise))


def alpha(age):
    return age / 2 * math.exp(1 - age / 2)


def released(facilitation):
    """An event takes R U as they are, then depletes R, and only then raises U."""
    left, share, found = 1.0, 0.4, []
    for gap in np.diff([0, *TIMES]):
        left, share = 1 - (1 - left) * math.exp(-gap / 8), 0.4 + (share - 0.4) * math.exp(-gap / 5)
        found.append(left * share)
        left, share = left * (1 - share), share + facilitation * 0.4 * (1 - share)
    return found


def blocked(age, v):
    return 2 * two(age, 0.5, 3) * (60 - v) / (1 + 1.2 / 0.9 * math.exp(-v / 16))


DOUBLE = '<doubleSynapse id="s" synapse1="a" synapse2="b" synapse1Path="./a" synapse2Path="./b"/>'
CASES = {  # the current in pA, by the age of an event and the voltage; and the size of each event
    "one": (ONE, lambda age, v: 2 * math.exp(-age / 2) * (60 - v), [1] * 4),
    "two": (f'<expTwoSynapse id="s" {TWO}/>', lambda age, v: 2 * two(age, 0.5, 3) * (60 - v), [1] * 4),
    "three": (
        '<expThreeSynapse id="s" gbase1="2nS" gbase2="1nS" erev="60mV" tauRise="1ms" tauDecay1="3ms" tauDecay2="7ms"/>',
        lambda age, v: (2 * two(age, 1, 3) + two(age, 1, 7)) * (60 - v),
        [1] * 4,
    ),
    "alpha": (
        '<alphaSynapse id="s" gbase="2nS" erev="60mV" tau="2ms"/>',
        lambda a, v: 2 * alpha(a) * (60 - v),
        [1] * 4,
    ),
    "current": ('<alphaCurrentSynapse id="s" ibase="30pA" tau="2ms"/>', lambda age, v: 30 * alpha(age), [1] * 4),
    "depressing": (plastic(DEPRESSION), lambda age, v: 2 * two(age, 0.5, 3) * (60 - v), released(False)),
    "facilitating": (plastic(FACILITATION, BLOCK), blocked, released(True)),
    "double": (
        DOUBLE + ONE.replace('"s"', '"a"') + plastic(BLOCK).replace('"s"', '"b"'),
        lambda age, v: 2 * math.exp(-age / 2) * (60 - v) + blocked(age, v),
        [1] * 4,
    ),
    "expCond": ('<expCondSynapse id="s" tau_syn="2" e_rev="60"/>', lambda a, v: math.exp(-a / 2) * (60 - v), [1e3] * 4),
    "alphaCond": ('<alphaCondSynapse id="s" tau_syn="2" e_rev="60"/>', lambda a, v: alpha(a) * (60 - v), [1e3] * 4),
    "expCurr": ('<expCurrSynapse id="s" tau_syn="2"/>', lambda age, v: math.exp(-age / 2), [1e3] * 4),
    "alphaCurr": ('<alphaCurrSynapse id="s" tau_syn="2"/>', lambda age, v: alpha(age), [1e3] * 4),
}


def integrated(current, events, t_end, segments=1):
    """Events are (time, size, segment). Neighbours are joined through 10 um of 1e5 ohm cm."""
    axial = 1e9 / (1e5 * 10e-4 / (math.pi * 5e-4**2))

    def slope(t, v, past):
        inward = axial * np.diff(v, 2, prepend=v[0], append=v[-1]) - NANOSIEMENS * v
        for time, size, segment in past:
            inward[segment] += size * current(t - time, v[segment])
        return inward / PICOFARADS

    v, edges = np.zeros(segments), sorted({0, t_end, *(time for time, _, _ in events)})
    for start, end in itertools.pairwise(edges):
        past = [event for event in events if event[0] <= start]
        v = solve_ivp(slope, (start, end), v, args=(past,), rtol=1e-9, atol=1e-9).y[:, -1]
    return v


@pytest.mark.parametrize("case", CASES)
def test_each_synapse_follows_its_equations(load, case):
    synapse, current, sizes = CASES[case]
    links = [(weight / max(sizes[0], 1), delay) for weight, delay in ((0.5, 0), (1.5, 0.7))]
    model = load(ARRAY + synapse, projection(*((0, f'weight="{w}" delay="{delay}ms"') for w, delay in links)))
    events = [(time + delay, w * size, 0) for w, delay in links for time, size in zip(TIMES, sizes, strict=True)]
    assert means(model, "final(V)", 11) == pytest.approx(integrated(current, events, 11), rel=1e-4)


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "stepped", "time_step": 0.005}])
def test_synapses_lie_on_their_segments(load, options):
    timed = f'<timedSynapticInput id="in" synapse="s" spikeTarget="./s">{SPIKES}</timedSynapticInput>'
    links = projection((0, 'postSegmentId="2" weight="2" delay="1ms"')) + fed('segmentId="1" weight="0.5"')
    model = load(ARRAY + ONE + timed, links, segments=3)
    events = [(time + 1, 2, 2) for time in TIMES] + [(time, 0.5, 1) for time in TIMES]
    expected = integrated(CASES["one"][1], events, 11, segments=3)[0]
    assert means(model, "final(V)", 11, **options) == pytest.approx([expected], rel=1e-3)


def test_the_fraction_along_picks_the_compartment(load):
    cable = '<segmentGroup id="d"><property tag="numberInternalDivisions" value="4"/><member segment="1"/>'
    links = projection(*((0, f'postSegmentId="1" postFractionAlong="{along}"') for along in (0.1, 0.9)))
    model = load(ARRAY + ONE, links, segments=2, old="</morphology>", new=f"{cable}</segmentGroup></morphology>")
    assert model.to_dict()["synapses"]["g_s"]["sites"] == [{"section": "d", "position": at} for at in (0.1, 0.9)]


def test_a_generator_first_fires_after_one_period(load):
    link = '<synapticConnectionWD from="pre[0]" to="post[0]" synapse="s" weight="3" delay="1ms"/>'
    model = load('<spikeGenerator id="src" period="4ms"/>' + ONE, link)
    assert means(model, "final(g_s)", 10) == pytest.approx([6 * (math.exp(-5 / 2) + math.exp(-1 / 2))], rel=1e-4)
    assert means(model.with_parameters(src_period=7), "final(g_s)", 10) == pytest.approx([6 / math.e], rel=1e-4)


RUN = {"t_end": 20, "replicates": 4000, "seed": 1}
FIRING = '<poissonFiringSynapse id="in" averageRate="200Hz" synapse="s" spikeTarget="./s"/>'


@pytest.mark.parametrize(
    ("source", "links", "squares"),
    [
        (POISSON, projection((0, ""), (1, ""), (2, "")), 3),
        (POISSON, projection((2, ""), (0, ""), (2, "")), 2**2 + 1),  # one member's synapses get the same events
        (POISSON + FIRING, fed("", "", ""), 3),
        (POISSON + FIRING, fed('weight="2"') + projection((1, "")), 2**2 + 1),
    ],
)
def test_poisson_sources_follow_campbells_theorem(load, source, links, squares):
    model = load(source + ONE, links, sources=3)
    g = " + ".join(model.to_dict()["synapses"])
    result = cs.simulate(model, [f"final({g})", f"variance(final({g}))"], **RUN)
    assert_estimates(result, 3 * 0.2 * 2 * 2, squares * 0.2 * 2**2 * 2 / 2)


def test_both_halves_of_a_double_synapse_get_the_same_events(load):
    model = load(DOUBLE + ONE.replace('"s"', '"a"') + ONE.replace('"s"', '"b"') + FIRING, fed("", ""), sources=0)
    difference, level = means(model, ["average((g_a - g_b)^2)", "average(g_a)"], 20, seed=1)
    assert difference < 1e-9 < level


@pytest.mark.parametrize(
    ("source", "links"),
    [
        ('<SpikeSourcePoisson id="src" start="4ms" duration="5ms" rate="400Hz"/>', projection((0, ""))),
        (
            POISSON + '<transientPoissonFiringSynapse id="in" delay="4ms" duration="5ms" averageRate="400Hz" '
            'synapse="s" spikeTarget="./s"/>',
            fed(""),
        ),
    ],
)
def test_a_transient_source_fires_in_its_window(load, source, links):
    model = load(source + ONE, links)
    expected = 0.4 * 2 * 2 * (math.exp(-1 / 2) - math.exp(-6 / 2))
    assert_estimates(cs.simulate(model, "final(g_s)", **RUN | {"t_end": 10}), expected)
    assert means(model, "final(g_s)", 10, method="mean-field") == pytest.approx([expected], rel=1e-4)


def test_a_refractory_source_waits_from_the_start(load):
    """Each interval is 3 ms and an exponential of mean 2 ms. The conductance counts the events."""
    source = '<spikeGeneratorRefPoisson id="src" averageRate="200Hz" minimumISI="3ms"/>'
    model = load(source + ONE, projection((0, ""))).with_parameters(s_gbase=1, s_tauDecay=1e9)
    first, second = 1 - math.exp(-5 / 2), 1 - math.exp(-2 / 2) * (1 + 2 / 2)
    assert_estimates(cs.simulate(model, "final(g_s)", **RUN | {"t_end": 8}), first + second)


@quietly
def test_parameters_have_units_and_derivatives(load):
    model = load(POISSON + ONE, projection((0, ""), (1, "")), sources=2)
    units = {"s_gbase": "nS", "s_tauDecay": "ms", "src_averageRate": "Hz", "s_erev": "mV"}
    assert units.items() <= model.to_dict()["units"].items()
    result = cs.sensitivity(model, "average(g_s)", list(units)[:3], burn_in=20, t_end=100, replicates=400, seed=1)
    assert_estimates(result, 1.6 / 2, 1.6 / 2, 1.6 / 200)


@quietly
def test_thousands_of_connections_and_lists_make_one_entry_each(load):
    spike = (
        '<timedSynapticInput id="t{0}" synapse="s" spikeTarget="./s"><spike id="0" time="{0}us"/></timedSynapticInput>'
    )
    lists = "".join(map(spike.format, range(2000))) + '<timedSynapticInput id="t2000" synapse="s" spikeTarget="./s"/>'
    links = "".join(f'<explicitInput target="post[0]" input="t{i}"/>' for i in range(2001))
    links += projection(*((i % 700, f'weight="{i}e-6" postSegmentId="{i % 3}"') for i in range(3000)))
    model = load(POISSON + ONE + lists, links, sources=700, segments=3).with_parameters(s_gbase=0.001)
    stored = cs.Model(**tomllib.loads(model.to_toml()))
    assert stored.to_dict()["synapses"].keys() == {"g_s_pre", "g_s_listed_spikes"}
    expected = 0.001 * np.exp((np.arange(2000) / 1000 - 3) / 2).sum()
    found = means(stored, "final(g_s_listed_spikes)", 3, method="stepped", time_step=0.01, seed=1)
    assert found == pytest.approx([expected], rel=1e-3)


def test_a_chosen_cell_keeps_its_sources_and_loses_other_cells(load):
    links = '<population id="other" component="c" size="1"/>' + projection((0, ""))
    links += '<synapticConnection from="pre[0]" to="other[0]" synapse="s"/>'
    with pytest.raises(cs.InputError, match=r"several cells; pick.*post\[0\] \(c\), other\[0\] \(c\)$"):
        load(ARRAY + ONE, links)
    links += '<synapticConnection id="back" from="other[0]" to="post[0]" synapse="s"/>'
    with pytest.warns(cs.DiagnosticWarning, match="without the synapses of <synapticConnection> 'back' [^<]*$"):
        model = load(ARRAY + ONE, links, cell="post")
    assert means(model, "final(g_s)", 2) == pytest.approx([2 * math.exp(-1 / 2)], rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("expOneSynapse", "stdpSynapse", "<stdpSynapse> 's'.*type 'stdpSynapse' cannot"),
        (ONE, ONE + '<ComponentType name="expOneSynapse"/>', "'s'.*its type is the file's own"),
        (ONE, '<doubleSynapse id="s" synapse1="s" synapse2="s"/>', "'s'.*contains itself"),
        (ONE, plastic(DEPRESSION, FACILITATION), "'f'.*only one plasticity"),
        (ONE, plastic('<plasticityMechanism type="other"/>'), "<plasticityMechanism>.*'other' cannot"),
        (ONE, plastic('<blockMechanism type="other"/>'), "<blockMechanism>.*'other' is unknown"),
        (ONE, plastic(DEPRESSION.replace("0.4", "1.4")), "line.*initReleaseProb must be"),
        (ONE, f'<expTwoSynapse id="s" {TWO}>{BLOCK}</expTwoSynapse>', "<blockMechanism>.*cannot"),
        (ARRAY, '<spikeGeneratorRandom id="src"/>', "'src'.*type 'spikeGeneratorRandom' cannot"),
        (ARRAY, '<own id="src"/><ComponentType name="own" extends="baseSpikeSource"/>', "'src'.*the file's own"),
        (ARRAY, POISSON.replace("200", "-1"), "'src'.*averageRate must be 0 or more"),
        (ARRAY, '<spikeGenerator id="src" period="0ms"/>', "'src'.*period must be above 0"),
        (ARRAY, '<spikeGeneratorRefPoisson id="src" averageRate="1kHz" minimumISI="2ms"/>', "'src'.*is longer"),
        ('time="9ms"', 'time="-9ms"', "<spike> '0'.*time must be 0 or more"),
        ('tauDecay="2ms"', 'tauDecay="0ms"', "'s'.*tauDecay must be above 0"),
        ('gbase="2nS"', 'gbase="2nA"', "'s'.*gbase.*should be a conductance"),
        ('weight="1"', 'delay="-1ms"', "<connectionWD> '0'.*delay must be 0 or more"),
        ('weight="1"', 'postSegmentId="7"', "<connectionWD> '0'.*no segment 7"),
        ('weight="1"', 'postFractionAlong="2"', "<connectionWD> '0'.*from 0 to 1"),
        ("pre/0/src", "pre/1/src", "<connectionWD> '0'.*not a member of the population 'pre'"),
        ("pre/0/src", "post/0/c", "<connectionWD> '0'.*not a member of the population 'pre'"),
        ("post[0]", "post[1]", "<connectionWD> '0'.*not a member of the population 'post'"),
        ('presynapticPopulation="pre"', 'presynapticPopulation="post"', "'to_s'.*only chemical synapses from sources"),
        ("projection", "electricalProjection", "<electricalProjection> 'to_s'.*only chemical"),
        ("</network>", fed("") + "</network>" + FIRING.replace("./s", "./x"), "'in'.*spikeTarget"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_its_place(load, old, new, words):
    with pytest.raises(cs.InputError, match=words):
        load(ARRAY + ONE, projection((0, 'weight="1"')), old=old, new=new)
