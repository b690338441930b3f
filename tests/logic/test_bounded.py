"""Bounded operators and Spot's other spellings, against their definitions and against Spot; and the limits."""

import functools
import random
import subprocess

import ltl
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lassos import SETS, check_on_lassos, judge

import jaxsym as js
from jaxsym.goals.promise import CellSets
from jaxsym.logic.parser import parse


def expanded(operator, first, last, part):
    """With X alone, as tests/ltl.py knows it."""
    formula = part
    for _ in range(last - first):
        formula = "|" if operator == "F" else "&", part, ("X", formula)
    return functools.reduce(lambda inner, _: ("X", inner), range(first), formula)


def joined(operator, *parts):
    """Each part is a text, and what it means."""
    texts, meanings = zip(*parts)
    return ltl.written((operator, *texts)), (operator, *meanings)


def windowed(operator, first, length, part):
    sign = f"{operator}[{first}:{first + length}]" if length else f"X[{first}]"
    return f"{sign} {part[0]}", expanded(operator, first, first + length, part[1])


def formulas(unary, binary, leaves=4):
    def extend(parts):
        return st.one_of(
            st.builds(windowed, st.sampled_from("FG"), st.integers(0, 2), st.integers(0, 3), parts),
            st.builds(joined, st.sampled_from(unary), parts),
            st.builds(joined, st.sampled_from(binary), parts, parts),
        )

    literals = [(name, name) for name in ["a", "b", "c", "a", "b", "true", "false"]]
    literals += [joined("!", literal) for literal in literals[:3]]
    return st.recursive(st.sampled_from(literals), extend, max_leaves=leaves)


BOUNDED = formulas("X!", ["&", "|", "->"], 3)
OURS = st.one_of(
    formulas("XG", "&|RW"),
    formulas("XF", "&|UM"),
    st.builds(joined, st.sampled_from("GF"), BOUNDED),
    BOUNDED.map(lambda part: joined("G", joined("F", part))),
    BOUNDED.map(lambda part: joined("F", joined("G", part))),
)


def check(formula, seed):
    text, meaning = formula
    try:
        goal = js.Temporal(text, **SETS)
    except ValueError as error:
        assert "limit" in str(error)
    else:
        check_on_lassos(meaning, goal, random.Random(seed))


@settings(max_examples=100)
@given(OURS, st.integers(0, 99))
def test_bounded_formulas_agree_with_the_definition(formula, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")
        check(formula, seed)


@ltl.needs_spot
@settings(max_examples=12)
@given(formulas("XFG!", "&|UW", 3), st.sampled_from("FG"), st.sampled_from("FG"), st.integers(0, 99))
def test_deadlines_beside_and_within_parts_for_spot(formula, outer, inner, seed):
    hard = joined("G", joined("|", joined("F", formula), joined("G", ("c", "c"))))
    deadline = joined(outer, joined("|", ("a", "a"), windowed(inner, 1, 5, ("b", "b"))))
    check(joined("&", hard, deadline), seed)


SPELLINGS = {
    "□◇a ∧ ⬜¬b ∩ ◻⋄c * ♢a": "(G F a & G !b & G F c & F a)",
    "a ⊕ b ∪ c ∧ a ∨ b + c": "((a xor b) | (c & a) | b | c)",
    "a → b ⟶ c ⇒ a ⟹ b ↔ c ⇔ a": "(a -> (b -> (c -> (a -> (b <-> (c <-> a))))))",
    "○a U ◯b & Ⓧc & ()a & X[!]b": "((X a U X b) & X c & X a & X b)",
    "a\N{COMBINING OVERLINE} U Fb\N{COMBINING MACRON} | c=0 & a=1": "((!a U F !b) | (!c & a))",
    "F[1:2]a U G[0..1]b & c": "((F[1:2] a U G[0:1] b) & c)",
    "F [ 1 to 2 ] a & G[1,2!]b & X[2!]c": "(F[1:2] a & G[1:2] b & X[2] c)",
    "F[2:]a & G[1..$]b & F[0:inf!]c": "(X[2] F a & X G b & F c)",
    "!GF[3:1]a | X[0]b | F[]c": "(!G F[1:3] a | b | F G c)",
    "tRuE U Xa": "(true U X a)",
}


@pytest.mark.parametrize("text", SPELLINGS, ids=range(len(SPELLINGS)))
def test_spellings(text):
    assert parse(text, "abc").text == SPELLINGS[text]


@ltl.needs_spot
def test_spot_reads_the_spellings_as_we_do():
    lines = "\n".join(f"({text}) <-> {meaning}" for text, meaning in SPELLINGS.items())
    output = subprocess.check_output(["ltl2tgba", "-F-", "--negate", "--stats=%e"], input=lines, encoding="utf-8")
    assert output.split() == ["0"] * len(SPELLINGS)  # no edge, so no word tells them apart


@pytest.mark.parametrize(
    "text, words",
    [
        ("F[3] a", r"column 2.*as in F\[0:10\]"),
        ("G[:3] a", r"as in G\[0:10\]"),
        ("F[0:2.5] a", "the first and the last sample"),
        ("F[-1:2] a", "the first and the last sample"),
        ("X[1:2] a", r"as in X\[3\]"),
        ("F[0:3 a", r"found '\['"),
        ("a U[0:3] b", r"found '\[0:3\]'"),
        ("F[0:5000] a", "limit of 1,024 states.*longer period"),
        (f"X[{'9' * 5000}] a", "limit of 1,024 states"),
        ("G(a -> X[200] b)", "limit of 1,024 states"),
        ("G F[0:200] a & G F[0:200] b", "limit of 1,024 states"),
    ],
    ids=range(11),
)
def test_refusals(text, words):
    with pytest.raises(ValueError, match=words):
        js.Temporal(text, **SETS)


def nested(template, count):
    return functools.reduce(lambda inner, _: template.format(inner), range(count), "b")


@pytest.mark.parametrize(
    "text, states",
    [
        ("G(a -> F[0:200] b)", 201),
        ("G(a -> G[0:200] b)", 201),
        ("G(a -> F[0:1023] b)", 1024),
        ("F[0:200] a", 202),
        ("X[200] a", 202),
        ("G F G[0:200] a", 201),
        ("F(a & G[0:200] b)", 202),
        ("G(a -> G[12:30] b)", 317),
        (f"G(a -> {nested('(b | X {})', 45)})", 46),
        (f"G(a -> {nested('(b & X({}))', 45)})", 46),
        (f"G(a -> {nested('(b | c & X {})', 30)})", 31),
        (f"G(a -> {' | '.join('X ' * k + 'b' for k in range(90))})", 90),
        (nested("X({})", 99), 101),
        ("G(" + "|".join(["a"] * 49_000) + ")", 1),
        pytest.param("G(a -> F[0:200] b) & (F G c | G F !a)", 201, marks=ltl.needs_spot),
    ],
    ids=range(15),
)
def test_what_is_within_the_limits_takes_few_states(text, states):
    assert len(judge(js.Temporal(text, **SETS))[0].finished) <= states


@pytest.mark.parametrize("operator", "FG")
def test_the_last_sample_of_a_long_window_counts(operator):
    monitor, letters = judge(js.Temporal(f"G(a -> {operator}[1:300] b)", **SETS))
    usual, odd = ({"b"}, set()) if operator == "G" else (set(), {"b"})
    for place in 1, 255, 256, 300, 301:
        word = [{"a"}, *(odd if k == place else usual for k in range(1, 303))]
        assert ltl.accepts(monitor, letters(word), 302) == ((place <= 300) == (operator == "F"))


def monitor_on_a_line(goal, rooms):
    """Each room has a whole cell, and one on either side that its edge cuts."""
    grid = js.Grid([js.uniform_axis(0, 4 * rooms, 4 * rooms)])
    labels, monitor = CellSets(goal.promise, grid, np.zeros(1)).monitored((1,))
    return monitor, lambda cells, loop=0: ltl.accepts(monitor, labels[cells], loop)


def rooms_on_a_line(count):
    return {f"r{k}": js.Box([4 * k + 0.5], [4 * k + 2.5]) for k in range(count)}


@ltl.needs_spot
def test_a_patrol_of_six_rooms_in_order():
    rooms = list(rooms_on_a_line(6))
    parts = ["G " + functools.reduce(lambda inner, room: f"F({room} & {inner})", rooms[::-1], "true")]
    parts += [f"(!{later} U {room})" for room, later in zip(rooms, rooms[1:])]
    parts += [f"G({later} -> X(!{later} U {room}))" for room, later in zip(rooms, rooms[1:] + rooms[:1])]
    monitor, accepts = monitor_on_a_line(js.Temporal(" & ".join(parts), **rooms_on_a_line(6)), 6)
    tour = [1, 5, 9, 13, 17, 21]
    assert len(monitor.finished) < 50 and accepts(tour)
    assert not accepts(tour[::-1]) and not accepts([1, 4, *tour[1:]]) and not accepts([1, 4, *tour[2:]])


@pytest.mark.slow
@ltl.needs_spot
def test_a_set_and_its_complement_are_one_proposition_for_spot():
    rooms = list(rooms_on_a_line(9))
    parts = [f"G(r{k + 1} -> (!r{k} U r{(k + 2) % 9}))" for k in range(2)]
    parts += [f"G F({' | '.join(f'{room} & X !{room}' for room in rooms)}) & (F G !r3 | G F r4)"]
    accepts = monitor_on_a_line(js.Temporal(" & ".join(parts), **rooms_on_a_line(9)), 9)[1]
    assert accepts([5, 9, 13, 17]) and accepts([4, 5, 6, 8, 9, 10, 12, 13, 17])
    assert not accepts([5, 1, 9, 13, 17]) and not accepts([5, 0, 9, 13, 17]) and not accepts([5, 8, 13, 17])


def test_a_given_automaton_of_1024_states_keeps_its_size_where_cells_are_in_doubt():
    """It wants room 1 within 1,023 samples of room 0."""
    body = "State: 0 [!0 | 1] 0 [0 & !1] 1 State: 1023 [1] 0"
    body += "".join(f" State: {k} [1] 0 [!1] {k + 1}" for k in range(1, 1023))
    text = f'HOA: v1 Start: 0 AP: 2 "r0" "r1" Acceptance: 0 t --BODY-- {body} --END--'
    monitor, accepts = monitor_on_a_line(js.Temporal.from_hoa(text, **rooms_on_a_line(2)), 2)
    assert len(monitor.finished) == 1024
    assert accepts([0, *[4] * 1022, 5]) and not accepts([0, *[4] * 1023, 5]) and accepts([3])
