"""Reading HOA text."""

import itertools
import random

import ltl
import numpy as np
import pytest
from lassos import SETS, check_on_lassos, judge

import jaxsym as js
from jaxsym.logic import hoa
from jaxsym.logic.given import Bits, Given
from jaxsym.logic.monitor import monitor_of


def automaton(acceptance, body, header='Start: 0\nAP: 2 "a" "b"'):
    return f"HOA: v1\n{header}\nAcceptance: {acceptance}\n--BODY--\n{body}\n--END--\n"


BOTH = "&", ("G", ("F", "a")), ("G", ("F", "b"))
UNTIL = automaton("1 Inf(0)", "State: 0\n[0&!1] 0\n[1] 1\nState: 1 {0}\n[t] 1")
OWL_HEADER = """tool: "owl ltl2dpa" "21.0"\nowlArgs: "ltl2dpa" "-f" "F G a"\nStart: 0\nacc-name: co-Buchi 1
properties: trans-acc no-univ-branch \nproperties: deterministic unambiguous \nAP: 1 "a\""""
ALIASES = 'Alias: @x 1 /* a /* nested */ "comment */ Alias: @y-2 !@x & 0 name: "/* --END--" Start: 1 AP: 2 "a" "b"'
SAMPLES = [
    (("U", "a", "b"), UNTIL),
    (("U", "a", "b"), automaton("2 (Fin(0) & Inf(1))", "State: 0 {0} 2 0 1 1 State: 1 {1} 1 1 1 1 State: 2")),
    (("U", "a", "b"), automaton("1 Inf(0)", 'State: 1 "x" [@y-2] 1 [@x] 0 State: 0 [t] 0 {0}', ALIASES)),
    (BOTH, automaton("2 Inf(0)&Inf(1)", "State: 0\n0\n0 {0}\n0 {1}\n0 {0 1}")),
    (BOTH, automaton("2 Inf(!0)&Inf(!1)", "State: 0\n0 {0 1}\n0 {1}\n0 {0}\n0")),
    (("F", ("G", "a")), automaton("1 Fin(0)", 'State: 0 "0"\n[ 0] 0 {}\n[!0] 0 {0}', OWL_HEADER)),
    (("G", ("|", "a", "b")), automaton("0 t", "State: [0 | 1] 0\n0")),
    ("false", automaton("0 f", "State: 0 [t] 0")),
    (
        ("|", ("G", ("F", "a")), ("F", ("G", "b"))),
        automaton("3 Inf(2) | (Fin(1) & Inf(0))", "State: 0 [0] 0 {2} [!0&!1] 0 {1} [!(0 | !1)] 0 {0}"),
    ),
]


@pytest.mark.parametrize("formula, text", SAMPLES, ids=range(len(SAMPLES)))
def test_automata_mean_their_formulas(formula, text):
    assert check_on_lassos(formula, js.Temporal.from_hoa(text, **SETS), random.Random(0)) > 0 or formula == "false"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(encoding, tmp_path):
    (tmp_path / "until.hoa").write_text(UNTIL, encoding, newline="\r\n")
    for path in tmp_path / "until.hoa", str(tmp_path / "until.hoa"):
        check_on_lassos(("U", "a", "b"), js.Temporal.from_hoa(path, **SETS), random.Random(0))


@pytest.mark.parametrize("formula, text", SAMPLES, ids=range(len(SAMPLES)))
def test_a_word_in_doubt_is_accepted_only_if_every_reading_is(formula, text):
    graph, rng = hoa.read(text), random.Random(1)
    names, values = graph.propositions, list(itertools.product([True, False, None], repeat=len(graph.propositions)))
    letters = [sum(1 << k + len(names) * (not v) for k, v in enumerate(row) if v is not None) for row in values]
    bits = [Bits(k, len(names) + k) for k in range(len(names))]
    monitor, accepted = monitor_of(Given(graph, bits), letters, skips=False), 0
    for _ in range(150):
        word = rng.choices(range(len(letters)), k=rng.randint(1, 4))
        if ltl.accepts(monitor, word, loop := rng.randrange(len(word))):
            accepted += any(None in values[k] for k in word)
            for _ in range(8):
                read = [{n for n, v in zip(names, values[k]) if v or (v is None and rng.random() < 0.5)} for k in word]
                assert ltl.truth(formula, read, loop)[0]
    assert accepted or formula == "false"


@pytest.mark.parametrize(
    "text, words",
    [
        (UNTIL.replace("0&!1", "0"), "line 8.*not deterministic"),
        (UNTIL.replace("Start: 0", "Start: 0 Start: 1"), "several initial"),
        (UNTIL.replace("Start: 0", ""), "no 'Start:'"),
        (UNTIL.replace("[t] 1", "[t] 0&1"), "alternating"),
        (UNTIL.replace("1 Inf(0)", "4 Fin(0)&Inf(1) | Fin(2)&Inf(3)"), "Rabin"),
        (UNTIL.replace("1 Inf(0)", "4 (Fin(0)|Inf(1)) & (Fin(2)|Inf(3))"), "Streett"),
        (UNTIL.replace("1 Inf(0)", "2 Fin(0) | Fin(1)"), "not Büchi"),
        (UNTIL.replace('"b"', '"door"'), "'door' has no set"),
        (UNTIL.replace("[t] 1", "[t] 2"), "State 2 is used"),
        (UNTIL.replace("[t]", "[2]"), "proposition must be below 2"),
        (UNTIL.replace("{0}", "{1}"), "set must be below 1"),
        (UNTIL.replace("[t]", "[@x]"), "alias"),
        (UNTIL.replace("[t] 1", "1 1"), "implicit labels need 4"),
        (UNTIL.replace("--END--", "--ABORT--"), "gave up"),
        (UNTIL.replace("--END--", ""), "cut short"),
        (UNTIL.replace("v1", "v2"), "version"),
        (UNTIL.replace("Start:", "Other: 1 Start:"), "unknown"),
        (UNTIL + UNTIL, "one automaton"),
        (UNTIL + "/*", "never closed"),
        (UNTIL.replace("Start:", "States: 1000000000 Start:"), "past the limit of 1,024"),
        (UNTIL.replace("[t]", f"[{'(' * 5000}t{')' * 5000}]"), "nesting"),
        (UNTIL.replace("AP: 2", "AP: 40"), "past the limit of 16"),
        ("missing.hoa", "neither a file"),
    ],
    ids=lambda value: value[-20:].replace("\n", " "),
)
def test_refusals(text, words):
    with pytest.raises(ValueError, match=words):
        js.Temporal.from_hoa(text, **SETS)


def test_fuzzed_automata_raise_nothing_but_value_errors():
    rng, taken = random.Random(2), []
    pieces = [*'012[]{}()!&|@"tf:\\\0²', "", "/*", "*/", "State:", "--END--", "--BODY--", "9" * 5000, "Fin(0)", "AP:"]
    for _ in range(3000):
        text = list(rng.choice(SAMPLES)[1])
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(pieces)
        try:
            goal = js.Temporal.from_hoa("".join(text), **SETS)
        except ValueError as error:
            assert any(word in str(error) for word in ("At line", "has no set", "neither a file"))
        else:
            taken.append(judge(goal, holds=(1, 2))[0].next_state.size)
    assert np.count_nonzero(taken) > 30
