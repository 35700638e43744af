"""Made-up models, which test how the cost of a jump grows. None describes anything real."""

import numpy as np

import coupledsens as cs


def linked_sodium(clamped):
    """26 states and 72 transitions: two copies of `resurgent-sodium`, linked at O and at C1."""
    sections = cs.load_model("resurgent-sodium").to_dict()
    one = sections["channels"]["Na"]
    steps = [
        step | {"from": step["from"] + copy, "to": step["to"] + copy} for copy in "ab" for step in one["transitions"]
    ]
    steps += [{"from": state + "a", "to": state + "b", "rate": 0.1, "reverse": 0.1} for state in ("O", "C1")]
    states = [state + copy for copy in "ab" for state in one["states"]]
    sections["channels"]["Na"] = {"count": "N", "states": states, "conducting": ["Oa", "Ob"], "transitions": steps}
    sections |= {"name": "made-up 26-state channel", "defaults": {"outputs": ["final(Na_open)"]}}
    if not clamped:
        del sections["expressions"]["V"]
        sections["continuous"] = {"V": {"initial": -65, "derivative": "(-50 - V) + 30 * Na_fraction * (50 - V)"}}
    return cs.Model(**sections)


def network():
    """500 reactions of 100 species: each is made, decays, converts twice, and reacts with another."""
    random, reactions = np.random.default_rng(1), []
    for own in range(100):
        a, b, c, d = (f"S{(own + offset) % 100}" for offset in random.choice(np.arange(1, 100), 4, replace=False))
        laws = {
            f"-> S{own}": 20,
            f"S{own} ->": 0.2,
            f"S{own} -> {a}": 0.3,
            f"S{own} -> {b}": 0.3,
            f"S{own} + {c} -> {d}": 0.002,
        }
        reactions += [{"equation": equation, "rate_constant": rate} for equation, rate in laws.items()]
    return cs.Model(name="made-up network", species={f"S{own}": 50 for own in range(100)}, reactions=reactions)


def ring(reactions):
    """Each species is made, decays, and turns into the next."""
    size, steps = reactions // 3, []
    for own in range(size):
        laws = {f"-> S{own}": "k", f"S{own} ->": 0.1, f"S{own} -> S{(own + 1) % size}": 1}
        steps += [{"equation": equation, "rate_constant": rate} for equation, rate in laws.items()]
    sections = {"parameters": {"k": 1}, "species": {f"S{own}": 10 for own in range(size)}, "reactions": steps}
    return cs.Model(**sections, defaults={"outputs": ["final(S0)"], "parameters": ["k"]})
