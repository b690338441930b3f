"""The rules of docs/architecture.md."""

import ast
import re
from pathlib import Path

import pytest

import jaxsym

SOURCE = Path(jaxsym.__file__).parent
FILES = {".".join(path.relative_to(SOURCE).with_suffix("").parts): path for path in sorted(SOURCE.rglob("*.py"))}
# A part may import from earlier lines only, and from the private helpers.
LAYERS = [
    "geometry programs logic compilation",
    "enclosures following",
    "plants",
    "bounds laws",
    "abstraction",
    "games controllers",
    "goals",
    "shields",
    "checks formats plot gym",
    "controller",
    "synthesis",
    "problem",
    "tuning",
    "_api __init__",
    "examples",
    "bench",
    "cli __main__",
]
LAYER = {part: number for number, parts in enumerate(LAYERS) for part in parts.split()}
UNKNOWN_TO = {
    "enclosures": ["geometry", "programs.tracing", "programs.snapshot"],
    "plants": [r"geometry\.(?!sets\.Box$)"],
    "laws": ["geometry"],
    "games": ["geometry", "programs", "enclosures", "plants", "bounds", r"abstraction\.(?!interface)"],
    "controllers": ["bounds", "abstraction"],
    "goals": [r"games\.(?!arena|fixpoints|product)"],
    "shields": ["abstraction", "games", r"goals\.(?!sublevel)"],
    "checks": ["games"],
    "formats": ["bounds", "abstraction", "games", "goals"],
    "plot": ["games", "goals"],
    "tuning": ["formats", "plot"],
    "examples": [r"(?!examples|__init__)"],
    "cli": [r"(?!cli|bench|examples|__init__|_progress)"],
}


def imported(path):
    """The package's modules that a file imports anywhere. A public name comes from `__init__`."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import would escape this test"
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.split(".")[0] == "jaxsym":
                    name = name.partition(".")[2]
                    yield (
                        name
                        if (SOURCE / name.split(".")[0]).is_dir() and name or name.split(".")[0] in FILES
                        else "__init__"
                    )


@pytest.mark.parametrize("module", FILES)
def test_imports_point_up(module):
    part = module.split(".")[0]
    assert part in LAYER or part.startswith("_"), "give this part a place in LAYERS"
    for name in imported(FILES[module]):
        other = name.split(".")[0]
        assert other == part or other not in LAYER or LAYER[other] < LAYER.get(part, 0) or part.startswith("__"), name
        if other in LAYER:
            assert not any(re.match(pattern, name) for pattern in UNKNOWN_TO.get(part, [])), name


def test_only_the_goals_know_one_goal_from_another():
    asking = re.compile(r"isinstance\([^)]*\b(Stay|Reach\w*|Visit|Temporal)\b|\bkind (==|!=|in) \(?\"[a-z_]{4}")
    outside = {name: path for name, path in FILES.items() if not name.startswith("goals.")}
    assert not [name for name, path in outside.items() if asking.search(path.read_text(encoding="utf-8"))]


def test_types_are_real():
    lines = [line for path in FILES.values() for line in path.read_text(encoding="utf-8").splitlines()]
    assert sum(len(re.findall(r"\bAny\b", line)) for line in lines if "import" not in line) <= 100
