"""libRoadRunner's Gillespie solver: `python run_roadrunner.py FILE T SPECIES` prints JSON, for one path."""

import json
import sys
import time

import numpy as np
import roadrunner

runner, finals = roadrunner.RoadRunner(sys.argv[1]), []
runner.integrator = "gillespie"
runner.integrator.seed, runner.integrator.variable_step_size = 1, False
began = time.process_time()
for _ in range(200):
    runner.reset()
    finals.append(runner.simulate(0, float(sys.argv[2]), 2, [sys.argv[3]])[-1, 0])
seconds = (time.process_time() - began) / len(finals)
print(json.dumps({"seconds": seconds, "mean": np.mean(finals), "variance": np.var(finals, ddof=1)}))
