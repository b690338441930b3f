"""`help` is enough: each public name's docstring has its arguments, and the examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import jaxsym as js
from jaxsym import examples, gym

NAMES = {name: getattr(js, name) for name in js.__all__ if name != "plot"}
NAMES |= {f"plot.{name}": getattr(js.plot, name) for name in js.plot.__all__}
NAMES |= {"gym.Shielded": gym.Shielded, "examples.load": examples.load}
METHODS = {
    "Axis": "split",
    "Box": "inside touching contains",
    "Controller": "__call__ start step contains allowed save",
    "Grid": "locate bounds volume split",
    "LogQuantizer": "from_first_level index",
    "Model": "successors count_pairs",
    "Problem": "solve abstract replace initial_cells worst_steps",
    "Shield": "start step contains",
    "Sweep": "points pareto_front to_csv",
    "System": "from_control switched",
    "Temporal": "from_hoa",
}
EVERYTHING = NAMES | {
    f"{owner}.{name}": getattr(NAMES[owner], name) for owner, names in METHODS.items() for name in names.split()
}
NOT_MADE_BY_USERS = js.Controller, js.Model
MAIN = """System Grid uniform_axis log_axis finite_axis input_grid Box Sublevel Stay Reach ReachAndStay Visit Temporal
Problem abstract synthesize Controller Shield simulate explain refine sweep audit""".split()


@pytest.mark.parametrize("name", EVERYTHING)
def test_the_docstring_has_every_argument(name):
    public = EVERYTHING[name]
    text = inspect.getdoc(public) if inspect.isroutine(public) else public.__doc__
    assert text and not (dataclasses.is_dataclass(public) and text.startswith(f"{name}(")), "it has none of its own"
    if public not in NOT_MADE_BY_USERS and not (inspect.isclass(public) and issubclass(public, Exception)):
        in_code = re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", text)))
        assert not set(inspect.signature(public).parameters) - {"self", *in_code}
        assert "_SupportsArray" not in str(inspect.signature(public)), "help would spell out ArrayLike"


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("name", dict.fromkeys([*MAIN, *(name for name in NAMES if ">>>" in NAMES[name].__doc__)]))
def test_the_example_runs_by_itself(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(NAMES[name]), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
