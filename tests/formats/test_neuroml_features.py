"""The parts of NeuroML that no published cell here uses, against jNeuroML.

The voltages are jNeuroML 0.14's for the same files, from Euler steps of 1 and 0.5 us extrapolated to 0.
"""

import numpy as np
import pytest

import coupledsens as cs

TIMES = [4, 8, 12, 20]  # ms
CELL = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="features">
<ionChannelPassive id="leak" conductance="10pS"/>
<ionChannelHH id="gated" conductance="10pS" species="ca">{scaling}
  <gateHHtauInf id="m" instances="2"><timeCourse type="fixedTimeCourse" tau="2ms"/>
    <steadyState type="HHSigmoidVariable" rate="1" midpoint="-50mV" scale="12mV"/></gateHHtauInf>
</ionChannelHH>
<ionChannelKS id="scheme" conductance="10pS"><gateKS id="s" instances="2">
  <closedState id="c"/><openState id="o"/>{transition}</gateKS></ionChannelKS>
{pool}
<cell id="cell">
  <morphology id="shape"><segment id="0">
    <proximal x="0" y="0" z="0" diameter="6"/><distal x="0" y="9" z="0" diameter="6"/></segment></morphology>
  <biophysicalProperties id="properties">
    <membraneProperties>{current}
      <channelDensity id="L" ionChannel="leak" condDensity="0.3mS_per_cm2" erev="-65mV" ion="non_specific"/>
      <spikeThresh value="0mV"/><specificCapacitance value="1uF_per_cm2"/><initMembPotential value="-65mV"/>
    </membraneProperties>
    <intracellularProperties><species id="ca" ion="ca" concentrationModel="pool" initialConcentration="1e-4mM"
      initialExtConcentration="2mM"/><resistivity value="0.1kohm_cm"/></intracellularProperties>
  </biophysicalProperties>
</cell>
{source}
<network id="dish" type="networkWithTemperature" temperature="30degC">
  <population id="cells" component="cell" size="1"/><explicitInput target="cells[0]" input="source"/>
</network>
</neuroml>"""
WINDOW = 'delay="2ms" duration="9ms"'
PULSE = f'<pulseGenerator id="source" {WINDOW} amplitude="15pA"/>'
SINE = f'<sineGenerator id="source" {WINDOW} amplitude="20pA" period="7ms" phase="0.5"/>'
VHALF = '<vHalfTransition from="c" to="o" vHalf="-40mV" z="2.5" gamma="0.7" tau="3ms" tauMin="0.3ms"/>'
TAU_INF = """<tauInfTransition from="c" to="o"><timeCourse type="fixedTimeCourse" tau="2ms"/>
  <steadyState type="HHSigmoidVariable" rate="1" midpoint="-45mV" scale="8mV"/></tauInfTransition>"""
SCHEME = '<channelDensity id="S" ionChannel="scheme" condDensity="2mS_per_cm2" erev="-80mV" ion="k"/>'
CALCIUM = 'id="Ca" ionChannel="gated" ion="ca"'
NERNST = f'<channelDensityNernst {CALCIUM} condDensity="0.1mS_per_cm2"/>'
POOL = 'id="pool" ion="ca" restingConc="1e-4mM"'
RESISTANCE = 'simpleSeriesResistance="2e8ohm"'
USUAL = {
    "scaling": "",
    "current": "",
    "transition": VHALF,
    "source": PULSE,
    "pool": f'<decayingPoolConcentrationModel {POOL} decayConstant="5ms" shellThickness="0.1um"/>',
}
CASES = {
    "GHK": {"current": f'<channelDensityGHK {CALCIUM} permeability="1e-7m_per_s"/>'},
    "GHK2": {"current": f'<channelDensityGHK2 {CALCIUM} condDensity="0.3mS_per_cm2"/>'},
    "population": {"current": f'<channelPopulation {CALCIUM} number="30" erev="40mV"/>'},
    "decaying pool": {"current": NERNST},
    "fixed-factor pool": {
        "current": NERNST,
        "pool": f'<fixedFactorConcentrationModel {POOL} decayConstant="5ms" rho="20mol_per_m_per_A_per_s"/>',
    },
    "Traub pool": {
        "current": NERNST,
        "pool": f'<fixedFactorConcentrationModelTraub {POOL} beta="0.2per_ms" phi="2e10mol_per_m_per_A_per_s"/>',
    },
    "conductance scaling": {
        "current": NERNST,
        "scaling": '<q10ConductanceScaling q10Factor="1.5" experimentalTemp="20degC"/>',
    },
    "vHalf transition": {"current": SCHEME},
    "tauInf transition": {"current": SCHEME, "transition": TAU_INF},
    "sine": {"source": SINE},
    "ramp": {
        "source": f'<rampGenerator id="source" {WINDOW} startAmplitude="5pA" finishAmplitude="25pA" '
        'baselineAmplitude="-3pA"/>'
    },
    "compound": {
        "source": f'<compoundInput id="source">{PULSE.replace("source", "a")}{SINE.replace("source", "b")}'
        "</compoundInput>"
    },
    "clamp": {"source": f'<voltageClamp id="source" {WINDOW} targetVoltage="-20mV" {RESISTANCE}/>'},
    "triple clamp": {
        "source": f'<voltageClampTriple id="source" active="1" {WINDOW} conditioningVoltage="-90mV" '
        f'testingVoltage="-20mV" returnVoltage="-50mV" {RESISTANCE}/>'
    },
    "custom input": {
        "source": """<ComponentType name="decaying" extends="basePointCurrent">
          <Parameter name="peak" dimension="current"/><Parameter name="tau" dimension="time"/>
          <EventPort name="in" direction="in"/>
          <Dynamics><StateVariable name="i" exposure="i" dimension="current"/>
            <TimeDerivative variable="i" value="-i / tau"/>
            <OnStart><StateAssignment variable="i" value="peak"/></OnStart></Dynamics>
        </ComponentType><decaying id="source" peak="20pA" tau="0.006s"/>"""
    },
}
VOLTAGES = {
    "GHK": [-48.944, -30.942, -28.192, -40.676],
    "GHK2": [-48.9, -30.803, -28.002, -40.291],
    "population": [-48.931, -29.32, -23.6, -34.257],
    "decaying pool": [-49.191, -30.903, -27.158, -44.065],
    "fixed-factor pool": [-49.018, -29.88, -24.966, -40.37],
    "Traub pool": [-49.018, -29.88, -24.966, -40.37],
    "conductance scaling": [-47.891, -25.744, -19.016, -30.771],
    "vHalf transition": [-52.545, -49.624, -57.531, -65.589],
    "tauInf transition": [-52.36, -51.342, -58.809, -65.546],
    "sine": [-49.559, -76.02, -56.594, -64.237],
    "ramp": [-59.858, -43.189, -40.829, -68.167],
    "compound": [-36.256, -51.417, -36.233, -62.39],
    "clamp": [-24.219, -24.157, -34.752, -62.256],
    "triple clamp": [-24.253, -24.157, -50.331, -51.386],
    "custom input": [-46.235, -49.714, -55.45, -62.065],
}


def load(folder, old="", new="", **parts):
    (folder / "cell.nml").write_text(CELL.format(**USUAL | parts).replace(old, new))
    return cs.load_model(folder / "cell.nml")


def voltages(model):
    return cs.simulate(model, "final(V)", method="mean-field", t_end=20, times=TIMES).trajectories.V


@pytest.mark.parametrize("case", CASES)
def test_voltages_agree_with_jneuroml(tmp_path, case):
    sections = load(tmp_path, **CASES[case]).to_dict()
    if "transition" in case:  # jNeuroML starts a scheme in its first state
        sections["channels"]["S"]["initial"] = {"c_c": "N_S"}
    # It also moves an input's edges by up to a step, which is worth about 0.01 mV.
    np.testing.assert_allclose(voltages(cs.Model(**sections)), VOLTAGES[case], atol=0.02)


def test_a_nernst_population_is_the_density_of_the_same_conductance(tmp_path):
    population = load(tmp_path, current=f'<channelPopulationNernst {CALCIUM} number="17"/>')
    density = load(tmp_path, current=NERNST.replace("0.1mS_per_cm2", f"{17 * 10 / (54 * np.pi)}S_per_m2"))
    assert population.parameters["N_Ca"] == density.parameters["N_Ca"] == 17
    np.testing.assert_allclose(voltages(population), voltages(density), rtol=1e-7)


def test_a_tapered_segment_is_a_truncated_cone(tmp_path):
    cone = load(tmp_path, 'y="9" z="0" diameter="6"', 'y="4" z="0" diameter="12"')
    assert float(cone.to_dict()["expressions"]["area"]) == pytest.approx(np.pi * (3 + 6) * 5)
