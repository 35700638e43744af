"""Seeded NMODL mechanisms, written in the many ways that published ones are."""

import random

COUNT = 6


def _curve(pick):
    half, width = pick(range(-70, -20)), pick([-12, -7, 6, 9])
    return pick(
        [
            f"1 / (1 + exp(-(v - ({half})) / ({width})))",
            f"0.5 * (1 + tanh((v - ({half}) + shift) / ({width})))",
            f"trap(v - ({half}), {width}) / (trap(v - ({half}), {width}) + trap(({half}) - v, {width}))",
            f"clipped((v - ({half})) / ({4 * width}) + 0.5)",
        ]
    )


def _gates(pick):
    """Returns the states, the open fraction, and the blocks."""
    gates = "mh"[: pick([1, 2])]
    style = pick(["cnexp", "derivimplicit", "by hand"])
    rates = "\n".join(
        f"{g}inf = {_curve(pick)}  {g}tau = ({pick([0.3, 2, 9])} + 3 / cosh((v + {pick(range(30, 70))}) / 20)) / phi"
        for g in gates
    )
    if style == "by hand":
        updates = " ".join(f"{g} = {g} + (1 - exp(-dt / {g}tau)) * ({g}inf - {g})" for g in gates)
        solve, block = "SOLVE move", f"PROCEDURE move() {{ rates(v) {updates} }}"
    else:
        forms = ["{0}' = ({0}inf - {0}) / {0}tau", "{0}' = {0}inf / {0}tau * (1 - {0}) - (1 - {0}inf) / {0}tau * {0}"]
        slopes = "\n".join(pick(forms).format(g) for g in gates)
        solve, block = f"SOLVE move METHOD {style}", f"DERIVATIVE move {{ rates(v)\n{slopes} }}"
    start = " ".join(f"{g} = {pick([f'{g}inf', f'{g}inf', '0.3'])}" for g in gates)
    fraction = " * ".join(pick([g, f"{g} * {g}", f"{g}^3", f"(0.2 + 0.8 * {g})"]) for g in gates)
    return " ".join(gates), fraction, solve, f"rates(v) {start}", f"{block}\nPROCEDURE rates(v) {{ {rates} }}"


def _scheme(pick):
    states = ["c", "o", "b", "d"][: pick([2, 3, 4])]
    steps = "\n".join(
        f"~ {pick(states[:i])} <-> {states[i]} (phi * (0.05 + {_curve(pick)}), {pick([0.1, 0.7])})"
        for i in range(1, len(states))
    )
    block = f"KINETIC move {{ {steps}\nCONSERVE {' + '.join(states)} = {pick([1, 1, 0.4])} }}"
    start = pick(["SOLVE move STEADYSTATE sparse", "c = 0.25"])
    return " ".join(states), pick(["o", f"(o + 0.3 * {states[-1]})"]), "SOLVE move METHOD sparse", start, block


def mechanism(seed):
    pick = random.Random(seed).choice
    states, fraction, solve, start, blocks = (_scheme if seed % 3 == 2 else _gates)(pick)
    interface, current = pick(
        [
            ("USEION k READ ek WRITE ik", "ik = open * (v - ek)"),
            ("NONSPECIFIC_CURRENT i", "i = open * (v + 35)"),
            ("USEION na READ ena WRITE ina USEION k WRITE ik", "ina = 0.3 * open * (v - ena) ik = open * (v + 85)"),
        ]
    )
    return f"""NEURON {{ SUFFIX made{seed} {interface} RANGE gbar, shift }}
PARAMETER {{ gbar = {pick([0.001, 0.004])} shift = {pick([0, 3])} celsius dt }}
ASSIGNED {{ v i ik ina ek ena phi open minf mtau hinf htau }}
STATE {{ {states} }}
INITIAL {{ phi = {pick([2, 3])}^((celsius - 10) / 10) {start} }}
BREAKPOINT {{ {solve}
open = gbar * {fraction}
{current} }}
{blocks}
FUNCTION trap(x, w) {{
if (fabs(x / w) < 1e-6) {{ trap = w * (1 + x / w / 2) }} else {{ trap = x / (1 - exp(-x / w)) }} }}
FUNCTION clipped(x) {{ clipped = x if (x < 0.01) {{ clipped = 0.01 }} else if (x > 0.99) {{ clipped = 0.99 }} }}
"""
