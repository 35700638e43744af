"""Exact paths of small networks and linear membranes, with a replicate in each vector lane."""
