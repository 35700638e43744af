"""rebop on one long path of a mass-action network, read as JSON from standard input."""

import json
import sys
import time

import rebop

task = json.load(sys.stdin)
network = rebop.Gillespie()
for rate, reactants, products in task["reactions"]:
    network.add_reaction(rate, reactants, products)
network.run(task["initial"], tmax=1e-6, nb_steps=1, rng=0)  # the wrapper imports xarray's parts on first use
began = time.process_time()
path = network.run(
    task["initial"],
    tmax=task["t_end"],
    nb_steps=2000,
    rng=task["seed"],
    var_names=[task["watched"]],
    sparse=len(task["reactions"]) > 20,
)
print(json.dumps({"cpu_seconds": time.process_time() - began, "values": path[task["watched"]].values.tolist()}))
