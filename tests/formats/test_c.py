import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from compiled_c import run_compiled
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js
from jaxsym.formats import c


@pytest.mark.slow
def test_c_gives_the_same_answers(controllers, hard_states, tmp_path):
    tables = set()
    for controller in controllers.values():
        x = hard_states(controller.grid, 10**6)
        memory = np.arange(len(x)) % controller.strategy.modes
        answers, known = run_compiled(controller, tmp_path, memory, x), controller.contains(x, memory)
        assert np.array_equal(answers[:, 0] == 0, known) and np.array_equal(answers[~known, 1], memory[~known])
        assert np.array_equal(answers[known, 1:], np.column_stack(controller.step(memory[known], x[known])))
        source = (tmp_path / "robot.c").read_text()
        assert "alloc" not in source
        tables.add("robot_action_starts" in source)
    assert tables == {True, False}, "both kinds of table should be tried"


def test_text_cannot_break_out(controllers, tmp_path):
    for name in "a b", "x*/", "9lives", "a\n", "", "é":
        with pytest.raises(ValueError, match="C identifier"):
            js.export(controllers["stay"], tmp_path / "x.c", name=name)
    hostile = dataclasses.replace(
        controllers["stay"], guarantee="*/ #error\n??/\n*\\\n/ ${name} é /* \0 \u202e \ud800 \\"
    )
    assert run_compiled(hostile, tmp_path, [0, 7, -1], [[-0.5, 0]] * 3)[:, 0].tolist() == [0, 1, 1]


SAMPLE = js.load(Path(__file__).parents[1] / "data" / "version2-formula.jaxsym")


def words_of(source):
    """The guarantee, which is the second paragraph of the first comment."""
    return " ".join(line.removeprefix(" * ") for line in source.split("\n *\n")[1].split("\n"))


@pytest.mark.parametrize("formula", ["G(!a -> F b) <-> ~c | d & e", r"a /\ b \/ [] <> c", '□¬Küche ∧ (◇"a? #1" → 门)'])
def test_the_comment_keeps_every_sign_of_a_formula(formula, tmp_path):
    for shift in range(70, 100):  # wherever a line breaks
        text = f"{'x' * shift} `{formula}` {SAMPLE.guarantee}"
        assert words_of(c.encode(dataclasses.replace(SAMPLE, guarantee=text), "robot")) == text
    js.export(dataclasses.replace(SAMPLE, guarantee=text), tmp_path / "robot.c")
    assert words_of((tmp_path / "robot.c").read_text("utf-8")) == text


@given(
    st.lists(st.sampled_from([*"*/\\?!= \n\r\0é", "??", ":\n", ":\n- ", "x" * 45]), min_size=20, max_size=60).map(
        "".join
    )
)
def test_no_text_changes_the_code_or_loses_a_sign(text):
    source = c.encode(dataclasses.replace(SAMPLE, guarantee=text), "robot")
    comment, code = source[2:].split("*/", 1)
    assert code == c.encode(SAMPLE, "robot").split("*/", 1)[1]
    assert not re.search(r"/\*|\?\?[=/'()!<>-]|\\ *\n|[\0\r]", comment)
    assert "".join(words_of(source).split()).removesuffix(".") == "".join(text.split()).replace("\0", "<U+0000>")
