import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import coupledsens as cs
from tests.helpers import quietly
from tests.published import CELLS, PUBLIC, cell_file, needs_public, published_times

SQUID = (Path(__file__).parents[1] / "fixtures" / "cell.nml").read_text()
N_GATE = re.search(r'<gateHHrates id="n".*?</gateHHrates>', SQUID, re.DOTALL)[0]
FORWARD, REVERSE = re.findall(r"<\w+Rate .*?/>", N_GATE)
CUSTOM = """
<ComponentType name="tau" extends="baseVoltageDepTime"><Dynamics>
  <DerivedVariable name="t" exposure="t" value="2 / (alpha + beta)"/></Dynamics></ComponentType>
<ComponentType name="inf" extends="baseVoltageDepVariable"><Dynamics>
  <ConditionalDerivedVariable name="y" exposure="x">
    <Case condition="alpha .gt. 0" value="alpha / (alpha + beta)"/><Case value="0"/>
  </ConditionalDerivedVariable></Dynamics></ComponentType>
<ComponentType name="ownGate" extends="gate"><Dynamics><StateVariable name="q"/>
  <DerivedVariable name="a" select="forwardRate/r"/><DerivedVariable name="b" select="reverseRate/r"/>
  <DerivedVariable name="fcond" value="q^instances"/><TimeDerivative variable="q" value="a * (1 - q) - b * q"/>
  <OnStart><StateAssignment variable="q" value="a / (a + b)"/></OnStart></Dynamics></ComponentType>
"""
TAU, INF = '<timeCourse type="tau"/><q10Settings type="q10Fixed" fixedQ10="2"/>', '<steadyState type="inf"/>'
SCHEME = (
    '<closedState id="c"/><openState id="o"/><forwardTransition from="c" '
    f'to="o">{FORWARD.replace("forwardRate", "rate")}</forwardTransition>'
    f'<reverseTransition from="c" to="o">{REVERSE.replace("reverseRate", "rate")}</reverseTransition>'
)


def load(folder, old="", new=""):
    (folder / "cell.nml").write_text(SQUID.replace(old, new).replace("</neuroml>", CUSTOM + "</neuroml>"))
    return cs.load_model(folder / "cell.nml")


def spikes(model, **options):
    return cs.simulate(model, method="mean-field", **options).spike_times.t.to_numpy()


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        ("gateHHrates", FORWARD + REVERSE),
        ("gateHHratesTau", FORWARD + REVERSE + TAU),
        ("gateHHratesInf", FORWARD + REVERSE + INF),
        ("gateHHratesTauInf", FORWARD + REVERSE + TAU + INF),
        ("ownGate", FORWARD + REVERSE),
        ("gateKS", SCHEME),
    ],
    ids=lambda value: value[:18],
)
def test_each_form_of_a_gate_gives_the_builtin_squid_model(tmp_path, kind, parts):
    model = load(tmp_path, N_GATE, f'<gate id="n" type="{kind}" instances="4">{parts}</gate>')
    assert (model.parameters["N_Na"], model.parameters["N_K"]) == (6000, 1800)
    np.testing.assert_allclose(spikes(model, t_end=40), spikes("hodgkin-huxley", t_end=40), rtol=1e-6)


def test_a_fractional_gate_of_equal_parts_is_one_gate(tmp_path):
    curves = (
        '<timeCourse type="fixedTimeCourse" tau="4ms"/><steadyState type="HHSigmoidVariable" rate="1" '
        'midpoint="-53mV" scale="15mV"/>'
    )
    whole = load(tmp_path, N_GATE, f'<gateHHtauInf id="n" instances="4">{curves}</gateHHtauInf>')
    parts = "".join(
        f'<subGate id="{name}" fractionalConductance="{share}">{curves}</subGate>'
        for name, share in (("a", 0.3), ("b", 0.7))
    )
    split = load(tmp_path, N_GATE, f'<gateFractional id="n" instances="4">{parts}</gateFractional>')
    np.testing.assert_allclose(spikes(split, t_end=20)[0], spikes(whole, t_end=20)[0], rtol=1e-6)
    assert "adds no noise" in split.to_dict()["notes"][0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "<segmentGroup",
            '<segment id="1"/><segmentGroup',
            r"<segment> '1' \(cell.nml, line 25\).*detached",
        ),
        ("<explicitInput", '<projection id="p"/><explicitInput', "<projection> 'p'.*synapses"),
        ("<specificCap", '<channelDensityNonUniform id="x"/><specificCap', "channelDensityNonUniform"),
        ('size="1"', 'size="2"', "exactly one cell"),
        ("pulseGenerator", "pulseGeneratorDL", "pulseGeneratorDL"),
        ('erev="50mV"', 'erev="50ms"', "erev.*should be a voltage"),
        ('erev="50mV"', 'erev="50"', "erev.*should be a voltage"),
        ('"HHSigmoidRate"', '"Sigmoid"', "'Sigmoid' is unknown"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(cs.InputError, match=message):
        load(tmp_path, old, new)


@quietly
def test_stochastic_runs_approach_the_mean_field_as_counts_grow(tmp_path):
    model = load(tmp_path)
    limit, errors = spikes(model, t_end=4)[0], []
    for factor in (1, 30):
        larger = model.with_parameters(N_Na=6000 * factor, N_K=1800 * factor)
        errors.append(
            (cs.simulate(larger, "first_spike_time", t_end=4, replicates=20, seed=1).samples.iloc[:, 0] - limit)
            .abs()
            .mean()
        )
    assert errors[1] < errors[0] / 2.5 and errors[1] < 0.05 * limit


@needs_public
@pytest.mark.parametrize("cell", [cell for cell in CELLS if not cell.startswith("golgi")])
def test_published_spike_times(cell):
    model = cs.load_model(cell_file(cell))
    assert cs.Model(**tomllib.loads(model.to_toml())) == model
    np.testing.assert_allclose(spikes(model, spike_threshold=0), published_times(cell)[0], rtol=0.01)


@needs_public
@quietly
@pytest.mark.parametrize("cell", ["wang_buzsaki", "pospischil_RS"])
def test_stochastic_runs_approach_the_published_first_spike(cell):
    model, published, errors = cs.load_model(cell_file(cell)), published_times(cell)[0][0], []
    for count in (100, 10_000):
        sized = model.with_parameters(**{name: count for name in model.parameters if name.startswith("N_")})
        found = cs.simulate(sized, "first_spike_time", t_end=1.25 * published, spike_threshold=0, replicates=12, seed=1)
        errors.append((found.samples.iloc[:, 0] - published).abs().mean(skipna=False))
    assert errors[1] < errors[0] / 2.5 and errors[1] < 0.01 * published


@needs_public
def test_published_crossings_of_a_gate():
    found = spikes(cell_file("nml2_ex5_detcell"), spike_variable="naChans_m", spike_threshold=0.9, spike_rearm=0.5)
    np.testing.assert_allclose(found, published_times("nml2_ex5_detcell")[1], rtol=0.01)


@needs_public
def test_the_stiff_golgi_cell():
    """The published times 6 to 8 are up to 1.5% late, from a fixed time step.

    jNeuroML 0.14 puts spike 8 at 198.038, 195.434, 194.150 and 193.514 ms with steps of 1, 0.5, 0.25 and
    0.125 us. Extrapolated to a step of 0, it gives the times that stand in for those three.
    """
    found, expected = spikes(cell_file("golgi_soma")), np.array(published_times("golgi_soma")[0])
    converged = [141.230, 165.204, 192.877]
    np.testing.assert_allclose(found[5:8], converged, rtol=1e-4)
    np.testing.assert_allclose(np.delete(found, [5, 6, 7]), np.delete(expected, [5, 6, 7]), rtol=0.01)


@needs_public
def test_published_crossings_of_a_kinetic_scheme():
    model = cs.load_model(cell_file("golgi_kahp_ks"))
    levels = {"o1": 0.018, "o2": 0.5, "c2": 0.1065, "c3": 0.1065}
    for (state, share), expected in zip(levels.items(), published_times("golgi_kahp_ks"), strict=True):
        level = share * model.parameters["N_Golgi_KAHP"]
        found = spikes(model, spike_variable=f"Golgi_KAHP_{state}", spike_threshold=level, spike_rearm=level)
        np.testing.assert_allclose(found, expected, rtol=0.01)


@needs_public
def test_a_network_is_refused_and_its_cells_load():
    folder = PUBLIC / "neuroml/pyloric_prinz/neuroConstruct/generatedNeuroML2"
    with pytest.raises(cs.InputError, match="synapses"):
        cs.load_model(folder / "LEMS_PyloricPacemakerNetwork.xml")
    for cell in ("AB_PD", "LP", "PY"):
        assert "no temperature" in cs.load_model(folder / f"{cell}.cell.nml").to_dict()["notes"][0]


def test_a_cell_with_no_initial_voltage_starts_at_a_stated_one(tmp_path):
    whole, bare = load(tmp_path), load(tmp_path, '<initMembPotential value="-65mV"/>')
    assert list(spikes(bare)) == list(spikes(whole))
    [note] = set(bare.to_dict()["notes"]) - set(whole.to_dict().get("notes", []))
    assert "-65 mV" in note


@pytest.mark.parametrize("has_dendrite", [False, True])
def test_a_density_on_an_empty_group_adds_no_current(tmp_path, has_dendrite):
    dendrite = '<segment id="1"><parent segment="0"/><distal x="9" y="0" z="0" diameter="1"/></segment>' * has_dendrite
    varying = """<channelDensityNonUniform id="slope" ionChannel="k" erev="-77mV">
        <variableParameter parameter="condDensity" segmentGroup="dendrites">
        <inhomogeneousValue inhomogeneousParameter="along" value="900 + p"/>
        </variableParameter></channelDensityNonUniform>"""
    metric = '<inhomogeneousParameter id="along" variable="p" metric="Path Length from root"/>'
    text = SQUID.replace(
        '<segmentGroup id="dendrites"/>', f'{dendrite}<segmentGroup id="dendrites">{metric}</segmentGroup>'
    )
    text = text.replace(
        "</membraneProperties>",
        '</membraneProperties><intracellularProperties><resistivity value="0.1 kohm_cm"/></intracellularProperties>',
    )
    (tmp_path / "with.nml").write_text(text.replace("<specificCap", varying * has_dendrite + "<specificCap"))
    (tmp_path / "without.nml").write_text(re.sub('<channelDensity id="elsewhere".*', "", text))
    given, plain = (list(spikes(cs.load_model(tmp_path / name))) for name in ("with.nml", "without.nml"))
    assert plain and given == pytest.approx(plain, rel=1e-9)
