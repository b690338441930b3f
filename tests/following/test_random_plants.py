"""Random NumPy plants with branches, loops and helpers, against plain calls."""

import math

import numpy as np
from followed import agrees
from hypothesis import given, settings
from hypothesis import strategies as st

VARIABLES = st.sampled_from(["x[0]", "x[1]", "u[0]", "a", "b", "dx[0]", "dx[1]", "tail[0]"])
NUMBERS = st.sampled_from(["0", "1", "-0.5", "0.25", "2.0"])  # the points lie on some of these
UNARY = ["math.sin({})", "np.tanh({})", "abs({})", "-({})", "float({})", "dead_zone({})", "np.clip({}, -0.5, 1)"]
UNARY += ["math.sqrt(abs({}))", "np.sign({})", "({}) ** 2"]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + np.cos({})))", "min({}, {})", "max({}, {})"]
BINARY += ["np.dot([{}, {}], x)"]


def filled(forms, *parts):
    return st.builds(str.format, st.sampled_from(forms), *parts)


TERMS = st.recursive(
    VARIABLES | VARIABLES | NUMBERS, lambda term: filled(UNARY, term) | filled(BINARY, term, term), max_leaves=3
)
# Tests are of the arguments themselves, so that no rounding decides them.
SIDES = st.sampled_from(["x[0]", "x[1]", "u[0]", "abs(x[0])", "(x[0] - x[1])"])
COMPARISONS = filled([f"{{}} {op} {{}}" for op in ("<", "<=", ">", ">=", "==", "!=")], SIDES, NUMBERS | SIDES)
TESTS = COMPARISONS | filled(["{} and {}", "{} or {}", "not ({} and {})"], COMPARISONS, COMPARISONS)
ENTRIES = st.sampled_from(["a", "b", "dx[0]", "dx[1]", "tail[0]"])
TARGETS = ENTRIES | st.just("dx[:]")
SIMPLE = st.one_of(
    filled(["{} = {}", "{} += {}", "{} *= {}"], TARGETS, TERMS),
    filled(["{} = {} if {} else {}"], TARGETS, TERMS, TESTS, TERMS),
    filled(["return [{}, {}]"], TERMS, TERMS),
    filled(["{0}, {1} = {1}, {0}"], ENTRIES, ENTRIES),
)


def block(statements):
    return st.lists(statements, min_size=1, max_size=2).map(lambda lines: "\n".join(lines).replace("\n", "\n    "))


def branching(statements):
    body = block(statements)
    return st.one_of(
        filled(["if {}:\n    {}"], TESTS, body),
        filled(["if {}:\n    {}\nelif {}:\n    {}\nelse:\n    {}"], TESTS, body, TESTS, body, body),
        filled(["for _ in range(2):\n    if {}:\n        break\n    {}"], TESTS, body),
    )


def dead_zone(value):
    if abs(value) <= 0.25:
        return 0
    return value - math.copysign(0.25, value)


@settings(max_examples=30)
@given(st.lists(branching(SIMPLE | branching(SIMPLE)), min_size=1, max_size=2), SIMPLE)
def test_the_trace_of_a_random_plant_agrees_with_plain_calls(branches, last):
    lines = ["dx = np.zeros(2)", "tail = dx[1:]", "a, b = float(x[0]), x[1] + u[0]", "dx[0] = b", *branches, last]
    source = "def f(x, u):\n    " + "\n".join([*lines, "return dx + [a, b]"]).replace("\n", "\n    ")
    names = {"np": np, "math": math, "dead_zone": dead_zone}
    exec(source, names)
    agrees(names["f"])
