"""Live NEURON cells. The kinetics come from each mechanism's NMODL text, and NEURON itself is asked what is right.

`reading.py` has the order of the work. Only `evidence.py` can be imported without NEURON.
"""
