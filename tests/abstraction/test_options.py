"""The table of conflicts is what the errors and the manual say."""

import dataclasses
import inspect
from pathlib import Path

import numpy as np
import pytest

import jaxsym as js
from jaxsym.abstraction.conflicts import CONFLICTS, ESTIMATE, HAND_MADE
from jaxsym.abstraction.options import Keywords

pytestmark = pytest.mark.unoptimised

TARGET = js.Box([-0.5, 0], [0.5, 1])
# For each feature, the arguments that have it.
ARGUMENTS = {
    HAND_MADE: {"bound": js.Lipschitz(1)},
    "an uncertain plant": {"uncertain": js.Box(0, 1)},
    "a discrete plant": {"discrete": True},
    "a discrete plant with a finite axis": {"discrete": True, "axis": js.finite_axis([0, 1])},
    "jump": {"jump": lambda x, u: x},
    "a finite axis": {"axis": js.finite_axis([0, 1])},
    "an open end": {"axis": js.uniform_axis(0, 1, 2, open=True)},
    "between_samples": {"between_samples": True},
    "admissible": {"admissible": lambda x, u: u},
    "input_slack": {"input_slack": 0.1},
    "feedback": {"feedback": lambda x, v: v},
    "delay": {"delay": 0.1},
    "rate_limit": {"rate_limit": 30},
    "mu": {"mu": 0.2},
    "until": {"spec": js.Stay(TARGET, until=TARGET)},
    "a cost": {"spec": js.Reach(TARGET, cost=lambda x, u: 1)},
    "a goal in temporal logic": {"spec": js.Temporal("F a", a=TARGET)},
    "Converge": {"spec": js.Converge([0, 0.5])},
    ESTIMATE: {},
}


def problem_with(axis=None, spec=None, discrete=False, uncertain=None, jump=None, **options):
    system = js.System(lambda x, u, w=0: x * np.array([1, 0]), None, discrete, uncertain, jump)
    grid = js.Grid([js.log_axis(-1, 1, 0.5, 0.3), axis or js.uniform_axis(0, 1, 2)])
    return js.Problem(system, grid, [-1, 1], 0.1, spec or js.Stay(TARGET), **options)


@pytest.mark.parametrize("first, second", [(row.feature, other) for row in CONFLICTS for other in row.others])
def test_each_conflict_is_refused_with_its_reason(first, second):
    with pytest.raises(ValueError, match=f"(?i)^{first} does not work with {second}, since .*\\. [A-Z]"):
        problem = problem_with(**ARGUMENTS[first], **ARGUMENTS[second])
        js.soft_volume(problem, 0.5, 0.1) if first == ESTIMATE else problem.solve()


def test_the_manual_has_the_table():
    def named(feature):
        return feature if " " in feature else f"`{feature}`"

    rows = [
        f"| {named(feature)} | {', '.join(map(named, others))} | {reason}. |" for feature, others, reason in CONFLICTS
    ]
    page = (Path(__file__).parents[2] / "docs" / "interface.md").read_text(encoding="utf-8")
    section = page.partition("### What cannot go together")[2].partition("\n#")[0]
    assert [line for line in section.splitlines() if line.startswith("| ")][1:] == rows, "\n".join(rows)


def test_abstract_takes_every_option_with_its_default():
    keywords = [p for p in inspect.signature(js.abstract).parameters.values() if p.kind == p.KEYWORD_ONLY]
    assert [(p.name, p.default) for p in keywords] == [(f.name, f.default) for f in dataclasses.fields(Keywords)]
