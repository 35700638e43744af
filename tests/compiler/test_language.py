"""A kernel means what Python means, or is refused."""

import math
import random
import textwrap

import numpy as np
import pytest

from coupledsens.compiler.kernel import Kernel, inlined


@inlined
def counted(out):
    out[-1] += 1.0
    return 2


def function_of(body):
    source = "def function(m, n, x, narrow, out):\n" + textwrap.indent(body, "    ")
    exec(source, names := {"__name__": "generated", "counted": counted, "math": math, "inlined": inlined})
    names["function"].source = source
    return names["function"]


def outcome(function, m=-7, n=2, x=1.5):
    out = np.arange(8.0)
    function(m, n, x, np.array([-1, 5], np.int32), out)
    return list(out)


@pytest.mark.parametrize(
    "body",
    [
        "out[0], out[1], out[2], out[3] = m // n, m % 3, 7 // -n, 7 % -n",
        "out[0], out[1], out[2] = m >> 1, m >> 35 * n, abs(m) // 2",
        "out[0] = out[m]\nout[n - 4] = 9",
        "i = -1\nfor i in range(n + 3):\n    out[i] = 0\nout[0] = i",
        "i = 9\nfor i in range(m):\n    out[1] = 0\nout[0] = i",
        "for i in range(3):\n    i += 4\n    out[i] = -1",
        "for a in (x, 3):\n    y = a\n    out[0] += y\nfor a in (n, 0.5):\n    out[1] += a",
        "out[0], out[1], out[2], out[3] = x or 5.0, 0 * x or 5.0, x and n, 0 * n and x",
        "out[0], out[1] = narrow[0], narrow[0] < 0",
        "out[counted(out)] += 1",
        "out[0] = 0 < m < counted(out)",
        "while True:\n    y = x\n    if y > 0:\n        break\nout[0] = y",
        "if m > 0:\n    return\nelse:\n    y = 2.5\nout[0] = y",
    ],
)
def test_it_is_as_in_python(body):
    assert outcome(Kernel(function_of(body))) == outcome(function_of(body))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("if m > 0:\n    y = 2.0\nout[0] = y", "y may have no value"),
        ("for i in range(n):\n    out[i] = 0\nout[0] = i", "i may have no value"),
        ("for a in (1, 2):\n    out[a] = 0\nout[0] = a", "a may have no value"),
        ("out[0] = math.pi\nmath = 3", "math may have no value"),
        ("for x in (1, 2):\n    out[0] += x", "cannot be set elsewhere"),
        ("for a in (1, 2):\n    for a in (3, 4):\n        out[a] = 0", "cannot be set elsewhere"),
        ("for a in out:\n    x += 1", "only a tuple"),
        ("if out:\n    out[0] = 1", "not a number"),
        ("out[0] = (m, n) < (n, m)", "not a number"),
        ("if m > 0:\n    return 1", "two different things"),
        ("for i in range(0, 4, n):\n    out[i] = 0", "constant stride"),
        ("for i in range(x):\n    out[i] = 0", "whole limits"),
        ("count = 0\ncount += x", "follows one of type"),
        ("out[0] = x // 2", "no floordiv"),
        ("out[0] = n**m", "no pow"),
        ("out[0] = math.log(x, 2)", "no log of 2"),
        ("out[0] = counted()", "needs all its"),
        ("out[0] = m + 2**63", "does not fit in 64 bits"),
        ("out[x] = 0", "must be whole"),
        ("out[0] = len([1, 2])", "cannot contain"),
    ],
)
def test_anything_else_is_refused(body, message):
    with pytest.raises(TypeError, match=message) as refusal:
        outcome(Kernel(function_of(body)))
    assert "cannot be set" in message or "in function: " in refusal.value.__notes__[0]


@pytest.mark.parametrize("kind", [np.uint64, np.float16, np.complex128, ">f8"])
def test_numbers_that_it_would_misread_are_refused(kind):
    with pytest.raises(TypeError, match="no numbers of the type"):
        Kernel(function_of("out[0] = narrow[0]"))(0, 0, 0.0, np.zeros(1, kind), np.zeros(1))


TABLE = np.ones(2)


@Kernel
def changes_a_global():
    TABLE[0] = 2.0


def test_a_global_array_cannot_change():
    with pytest.raises(TypeError, match="global array"):
        changes_a_global()


def test_the_lowest_whole_number_wraps_when_divided():
    out = np.ones(2)
    Kernel(function_of("out[0], out[1] = m // n, m % n"))(-(2**63), -1, np.float32(0), out, out)
    assert list(out) == [-(2.0**63), 0]


def test_two_views_of_borrowed_memory_are_known_to_overlap():
    memory = bytearray(16)
    kernel = Kernel(function_of("out[0] = 1.0\nnarrow[0] = 2.0\nout[1] = out[0]"))
    kernel(0, 0, 0.0, np.frombuffer(memory), np.frombuffer(memory))
    assert list(np.frombuffer(memory)) == [2, 2]


class Writer:
    """Random functions. Wholes stay small and reals are multiples of 1/4, so no rounding or overflow blurs a test."""

    def __init__(self, seed):
        self.pick = random.Random(seed).choice

    def fill(self, forms, depth):
        """A capital letter stands for a whole number, a real or a truth."""
        form = self.pick(forms[: 3 if depth <= 0 else None]).strip()
        return "".join(self.fill(self.FORMS[c].split(";"), depth - 1) if c in self.FORMS else c for c in form)

    FORMS = {  # noqa: RUF012
        "W": """m; n; i; -3; int(narrow[W & 1]); (W + W); (W - W); (W % 9 * W); (W // (W or 3)); (W % (W or -4));
            (W >> (W & 3)); (W ^ W); (W and W); min(W, W); abs(W); int(R); (-W); (W if T else W); counted(out);
            (T + 1)""",
        "R": "x; y; 0.75; float(out[W % 16 - 8]); (R + W); (R - R); (R or R); max(R, R); (W / 4); (R if T else R); -R",
        "T": "(m < n); (x > y); (i == 1); (W <= R < W); (not W); (T and T); (T or T); (W != W)",
    }
    SIMPLE = "m = W % 23 - 11", "n -= W % 5", "x, y = y, R", "out[W % 16 - 8] += R", "out[W & 7] = W", "i = W % 4"
    BLOCKS = "if R:", "if T:", "for i in range(W % 4):", "for i in range(W % 5, W % 3, -2):", "for item{} in (R, W):"

    def block(self, depth, in_loop=False):
        lines = []
        for _ in range(self.pick([2, 3])):
            if not depth or self.pick([True, False]):
                lines.append(self.fill([self.pick(self.SIMPLE)], 3))
                continue
            head = self.fill([self.pick(self.BLOCKS)], 2).format(depth)
            body = self.block(depth - 1, in_loop or "for" in head) + f"\nout[0] += item{depth}" * ("item" in head)
            lines += [head, textwrap.indent(body, "    ")]
            if head.startswith("if"):
                lines += ["else:", "    " + self.pick(["y = 0.25", "y = x", *["break", "continue"] * in_loop])]
        return "\n".join(lines)


@pytest.mark.parametrize("seed", range(40))
def test_generated_functions_are_as_in_python(seed):
    body = f"i, y = 0, -2.5\n{Writer(seed).block(3)}\nout[1], out[2], out[3], out[4] = m + n, i, x, y"
    function, kernel = function_of(body), Kernel(function_of(body))
    for arguments in ((-7, 2, 1.5), (0, 0, 0.0), (5, -9, -3.25), (1, 4, 8.0)):
        assert outcome(kernel, *arguments) == outcome(function, *arguments), body
