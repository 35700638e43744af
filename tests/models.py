"""Small models that several tests use."""

import coupledsens as cs
from tests.helpers import flow, network


def ring(size):
    """With mass action and with another rate law."""
    steps = [
        (f"S{i} -> S{(i + 1) % size}", f"k * S{i}" if i % 2 else f"5 * k * S{i} / (3 + S{i})") for i in range(size)
    ]
    steps += [("-> S0", "4 * pulse(t, 1, 3)"), ("2 S1 ->", "0.1 * S1 * (S1 - 1)")]
    return network(*steps, species={f"S{i}": 3 for i in range(size)}, parameters={"k": 1})


MEMBRANE = cs.Model(
    parameters={"k": 1},
    continuous={"V": flow(0, "k * (1 + pulse(t, 1, 2)) - V - 6 * K_fraction * (V + 1)")},
    channels={"K": {"count": 6, "gates": {"n": {"power": 2, "opening": "exp(2 * V)", "closing": "2 * exp(-V)"}}}},
)
POOL = cs.Model(
    parameters={"k": 1},
    continuous={
        "V": flow(0, "2 * Ca_fraction * (1 - V) - 3 * K_fraction * V + 0.2 * sin(3 * t)"),
        "c": flow(0.1, "k * Ca_fraction - c"),
    },
    channels={
        "Ca": {"count": 30, "gates": {"m": {"power": 2, "opening": "3 * exp(V)", "closing": "2 / (1 + V^2)"}}},
        "K": {"count": 10, "gates": {"z": {"steady_state": "c^2 / (0.1 + c^2)", "time_constant": "1 + tanh(V)"}}},
    },
)
