import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coupledsens.compiler.exponentials import with_shared_exponentials
from coupledsens.model.evaluate import tabulate
from coupledsens.model.expression import apply, name, number, walk

V, SHIFT = name("V"), name("shift")


def exponentials(formulas):
    return sum(node.op in ("exp", "exprel") for node in walk(formulas))


@given(
    st.lists(
        st.tuples(st.integers(-90, 40), st.sampled_from([-80, -20, -10, -5, 4, 5, 10, 18])), min_size=2, max_size=6
    )
)
def test_rates_keep_their_values(shapes):
    exponents = [(V - SHIFT - number(middle)) / number(scale) for middle, scale in shapes]
    formulas = [f for x in exponents for f in (apply("exp", x), apply("exprel", x), V / apply("exprel", x))]
    shared = with_shared_exponentials(formulas, {SHIFT})
    values = {"V": np.arange(-150, 100, 0.0625), "shift": 3.0}  # through every removable singularity
    before, after = (tabulate(side, values, (4000,)) for side in (formulas, shared))
    np.testing.assert_allclose(after, before, rtol=1e-11)


@pytest.mark.parametrize(
    ("other", "count"),
    [
        ((V + number(7)) / number(-5), 1),
        (V / number(3), 2),
        (V / number(10) + number(500), 2),  # one would overflow where the other does not
        ((V + SHIFT) / number(10), 2),
        (V * SHIFT, 2),
    ],
)
def test_only_a_safe_multiple_is_derived(other, count):
    assert exponentials(with_shared_exponentials([apply("exp", V / number(10)), apply("exp", other)], {SHIFT})) == count
