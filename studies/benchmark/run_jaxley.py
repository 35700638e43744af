"""Jaxley's gradient of the mean voltage far along an axon of 200 compartments. It prints JSON."""

import json
import time

import jax
import jaxley as jx
from jaxley.channels import HH

jax.config.update("jax_enable_x64", True)
axon = jx.Branch(jx.Compartment(), ncomp=200)
axon.insert(HH())
for label, value in {"radius": 0.25, "length": 10.0, "axial_resistivity": 100.0, "v": -65.0, "HH_eLeak": -54.4}.items():
    axon.set(label, value)
axon.init_states()
axon.comp(0).stimulate(jx.step_current(0.5, 1.0, 0.1, 0.025, 20.0), verbose=False)
axon.comp(180).record(verbose=False)
for label in (
    "HH_gK",
    "HH_gNa",
    "HH_gLeak",
    "HH_eNa",
    "HH_eK",
    "HH_eLeak",
    "radius",
    "axial_resistivity",
    "capacitance",
):
    axon.make_trainable(label, verbose=False)
gradient = jax.jit(jax.grad(lambda values: jx.integrate(axon, params=values, delta_t=0.025).mean()))
seconds = []
for _ in range(2):
    began = time.process_time()
    found = float(gradient(axon.get_parameters())[0]["HH_gK"][0])
    seconds.append(time.process_time() - began)
print(json.dumps({"first": seconds[0], "again": seconds[1], "g_K": 1e-3 * found}))
