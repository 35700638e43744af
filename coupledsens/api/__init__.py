"""The verbs: check the arguments, plan, run, and hand back a result."""
