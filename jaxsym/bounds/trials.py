"""Where on a grid each traced function is compared with plain calls of the user's own."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxsym import _checks
from jaxsym._runtime import user_has_float64
from jaxsym._types import Floats, Integers
from jaxsym.geometry.grid import Grid
from jaxsym.plants.feedback import Loop, as_input
from jaxsym.plants.plant import Plant
from jaxsym.plants.system import System
from jaxsym.programs.agreement import Trial
from jaxsym.programs.constants import nested
from jaxsym.programs.expression import Graph, UnsupportedOperationError
from jaxsym.programs.law import Law
from jaxsym.programs.leaves import Leaves
from jaxsym.programs.snapshot import make_jaxpr
from jaxsym.programs.tracing import Tracer

_POINTS, _ROUND = 512, 16


class Points(NamedTuple):
    """States, each with an input. A costly function is tried at the first few only, so those are spread out too."""

    x: Floats  # (P, n)
    choices: Integers  # (P,): the number of a listed input
    u: Floats  # (P, m): what the plant gets, with a slack or from a law

    @classmethod
    def on(cls, grid: Grid, inputs: Floats, slack: Floats | None = None, law: Law | None = None) -> "Points":
        rng, finite, grid = np.random.default_rng(0), grid.finite, grid.plain
        # In each round, each sixteenth of each axis has one point.
        places = rng.random((_POINTS // _ROUND, _ROUND, grid.ndim)).argsort(axis=1).reshape(_POINTS, -1)
        shares = (places + rng.random(places.shape)) / _ROUND
        shares[:2] = [[1e-6], [1 - 1e-6]]
        by_cell = [np.interp(s * axis.cells, range(axis.cells + 1), axis.edges) for s, axis in zip(shares.T, grid.axes)]
        by_length = grid.lo + shares * (grid.hi - grid.lo)
        x = np.where(np.arange(_POINTS)[:, None] // _ROUND % 2, by_length, np.transpose(by_cell))
        for i, listed in finite.items():
            x[:, i] = listed.values[(shares[:, i] * listed.cells).astype(int)]
        choices = np.concatenate([rng.permutation(len(inputs)) for _ in range(-(-_POINTS // len(inputs)))])[:_POINTS]
        if law is not None:
            return cls(x, choices, np.nan_to_num(law(x, choices), posinf=0, neginf=0))
        offsets = 0 if slack is None else slack * rng.uniform(-1, 1, (_POINTS, len(slack)))
        return cls(x, choices, inputs[choices] + offsets)


def check_plant(plant: Plant, grid: Grid) -> None:
    """Raise if the plant, or its feedback law, is not what was traced."""
    if isinstance(plant, Loop):
        points, law = Points.on(grid, plant.inputs), plant.law
        leaves = Leaves(law.program, list(points.x.T), list(law.table[:, points.choices]))
        trial = Trial("feedback", plant.feedback, {"x": points.x, "v": points.u}, plant.law_jaxpr, leaves)
        trial.check(tracing("feedback", functools.partial(as_input, plant.feedback), trial))
    traced, trial = plant.held if isinstance(plant, Loop) else plant, plant_trial(plant, grid)
    trial.check(tracing("f", traced.system, trial))


def draw_uncertain(system: System) -> Floats:
    """(P, entries of w)."""
    if (box := system.uncertain) is None:
        return np.zeros((_POINTS, 0))
    shares = np.random.default_rng(1).random((_POINTS, len(box.lo)))
    return box.lo * (1 - shares) + box.hi * shares


def arguments_at(points: Points, w: Floats) -> dict[str, Floats]:
    return {"x": points.x, "u": points.u} | ({"w": w} if w.size else {})


def check_held(system: System, held: Plant, points: Points) -> None:
    """Raise if the system is not what was traced with its input held."""
    trial = held_trial(system, held, points)
    trial.check(tracing("f", held.system, trial))


def plant_trial(plant: Plant, grid: Grid) -> Trial:
    if isinstance(plant, Loop):
        return held_trial(plant.without_law, plant.held, Points.on(grid, plant.inputs, law=plant.law))
    points = Points.on(grid, plant.inputs, plant.input_slack)
    try:
        leaves = _leaves(plant, points, points.u[:, plant.input_slack > 0], points.choices)
    except UnsupportedOperationError:
        leaves = None  # a hand-made bound takes any JAX function
        _warn_of_wide_draws(plant.jaxpr)
    return Trial("f", plant.system.f, arguments_at(points, draw_uncertain(plant.system)), plant.whole_jaxpr, leaves)


def held_trial(system: System, held: Plant, points: Points) -> Trial:
    """For a plant whose input is a part of its state."""
    leaves = _leaves(held, points, points.u, np.zeros_like(points.choices))
    return Trial("f", system.f, arguments_at(points, draw_uncertain(system)), held.whole_jaxpr, leaves)


def _leaves(plant: Plant, points: Points, loose: Floats, choices: Integers) -> Leaves:
    states = [*points.x.T, *loose.T, *draw_uncertain(plant.system).T]
    return Leaves(plant.graph.program(plant.written[: points.x.shape[1]]), states, list(plant.table[:, choices]))


def _warn_of_wide_draws(jaxpr: ClosedJaxpr) -> None:
    """The plain calls are in float64 too, so they cannot show this."""
    draws = (eqn for part in nested(jaxpr) for eqn in part.eqns if eqn.primitive.name == "random_bits")
    if not user_has_float64() and any(eqn.params["bit_width"] == 64 for eqn in draws):
        _checks.warn(
            "f draws from a JAX key in 64 bits here, and so gets other numbers than in your own 32-bit calls. Name a "
            "32-bit type, as in jax.random.normal(key, dtype=jnp.float32).",
            _checks.GuaranteeWarning,
        )


class Checked(NamedTuple):
    """The expressions of a function whose trace agrees with plain calls."""

    graph: Graph
    outputs: list[int]

    @classmethod
    def of(
        cls,
        name: str,
        function: Callable[..., object],
        as_vector: Callable[..., jax.Array],
        points: Points,
        inputs: Floats | None = None,
        slack: Floats | None = None,
    ) -> "Checked":
        """For `function(x)`, or `function(x, u)` if there are `inputs`. A channel with a slack is a range."""
        arguments = {"x": points.x} if inputs is None else {"x": points.x, "u": points.u}
        jaxpr = make_jaxpr(name, as_vector, *(values.shape[1] for values in arguments.values()))
        graph, loose = Graph(), [] if slack is None else np.flatnonzero(slack).tolist()
        advice = f"Rewrite that line of {name}" + (", or give the set as a boolean array." if name == "g" else ".")
        tracer = Tracer(graph, 1 if inputs is None else len(inputs), advice)
        outputs = tracer.trace(jaxpr, points.x.shape[1], inputs, loose)
        states, rows = [*points.x.T, *points.u.T[loose]], [row[points.choices] for row in graph.table]
        trial = Trial(name, function, arguments, jaxpr, Leaves(graph.program(outputs), states, rows))
        trial.check(tracing(name, as_vector, trial))
        return cls(graph, outputs)


def tracing(name: str, function: Callable[..., jax.Array], trial: Trial) -> Callable[[], ClosedJaxpr]:
    return functools.partial(make_jaxpr, name, function, *(aval.size for aval in trial.jaxpr.in_avals))
