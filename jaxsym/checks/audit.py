"""Independent checks of a model and a controller. They can find a fault, and never prove there is none."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxsym import _checks
from jaxsym._runtime import float64
from jaxsym.abstraction.model import Model
from jaxsym.bounds.assumptions import bound_shortfall
from jaxsym.bounds.stages import Stage
from jaxsym.bounds.trials import Points, plant_trial
from jaxsym.checks import certificate, costs, shields
from jaxsym.checks.posed import Posed
from jaxsym.checks.runs import broken_promise
from jaxsym.checks.transitions import MissingTransition, missing_transitions
from jaxsym.controllers.closed_loop import Motion
from jaxsym.controllers.machine import Machine
from jaxsym.geometry.sets import CellMask
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.spec import Goal, check_spec
from jaxsym.plants.feedback import idealised
from jaxsym.plants.plant import Plant
from jaxsym.shields.shield import Shield

_LAW_CALLS = 4096


@dataclasses.dataclass(frozen=True)
class Audit:
    """What `audit` found. It is true if it found nothing, as is `.ok`, and printing it says what it found.

    - `samples`: how many transitions were tried. If it is `of_shield`, how many periods were run.
    - `missing`: the worst few true transitions that the model lacks.
    - `bound_fault`: how a hand-made bound is too small, or None.
    - `plant_fault`: how calls of `f` differ from the formula that was read from it, or None.
    - `controller_fault`: how the controller fails, or None. `controller_checked` says whether one was given.
    - `unfinished`: how many motions the integrator could not finish. They are not judged to their end.
    """

    samples: int
    missing: list[MissingTransition]
    bound_fault: str | None
    controller_fault: str | None
    controller_checked: bool
    plant_fault: str | None = None
    unfinished: int = 0
    of_shield: bool = False

    @property
    def ok(self) -> bool:
        return not (self.missing or self.bound_fault or self.controller_fault or self.plant_fault)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"Audit {'passed' if self.ok else 'FAILED'}."]
        if self.missing:
            lines.append(f"The model lacks a true transition: {self.missing[0]}.")
        elif not self.of_shield:
            lines.append(f"None of {self.samples:,} sampled transitions is missing.")
        lines += filter(None, [self.plant_fault, self.bound_fault, self.controller_fault])
        if self.of_shield and not self.controller_fault:
            lines.append(
                f"Simulated runs with the worst wishes that were tried keep the guarantee, for {self.samples:,} "
                "periods in all."
            )
        elif self.controller_checked and not self.controller_fault:
            lines.append(
                "The controller's table is consistent with the model, and its simulated runs keep the promise."
            )
        if self.unfinished:
            lines.append(f"The integrator could not finish {self.unfinished:,} motions, which are left unjudged.")
        return " ".join(lines)


def audit(
    subject: Model | Posed | Shield,
    controller: Machine | None = None,
    spec: Goal | None = None,
    *,
    samples: int | None = None,
    seed: int = 0,
) -> Audit:
    """A second opinion on a guarantee, from simulation. It can find a fault, but cannot prove that there is none.

    - `subject`: a `Problem` or a `Model`, in which it looks for a true transition that the model lacks, and tries a
      hand-made bound against sampled Jacobians. Or a `Shield`, alone, which it runs against hostile agents.
    - `controller`: with it, the audit also rechecks its table, and judges true runs.
    - `spec`: the goal by which to judge them. A problem brings its own. With none, the controller's cells stand in.
    - `samples`: about how many transitions to try, and periods to run: 100,000 by default, and 4,000 for a shield.
    - `seed`: of the random draws.

    The plant is `f` as it is now. Returns an `Audit`, which is true if nothing was found.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> problem = js.Problem(plant, grid, [-1, 0, 1], 0.2, js.Stay(js.Box(-2, 2)))
    >>> js.audit(problem, problem.solve(), samples=1000).ok
    True
    """
    if isinstance(subject, Shield):
        if controller is not None or spec is not None:
            raise TypeError("A shield brings its own plant and sets. Call audit(shield).")
        return _of_shield(subject, _checks.count("samples", 4000 if samples is None else samples), seed)
    if not isinstance(subject, Model | Posed) or isinstance(controller, Shield):
        given = controller if isinstance(subject, Model | Posed) else subject
        raise TypeError(
            f"audit takes a model or a Problem and then a controller, or a shield alone, but got {given!r:.80}."
        )
    model, spec = (subject.abstract(), spec or subject.spec) if isinstance(subject, Posed) else (subject, spec)
    if controller is not None and not _same_tables(model, controller):
        raise ValueError("The controller has another grid, inputs or holds than the model. Pass its own model.")
    samples, rng = _checks.count("samples", 100_000 if samples is None else samples), np.random.default_rng(seed)
    if spec is not None:
        check_spec(spec, model.grid)
    motion = Motion(model.system, model.grid, model.channels, model.input_slack)
    with float64():
        shortfall = bound_shortfall(
            Plant(idealised(model.system, model.feedback), model.grid.ndim, model.inputs), model.grid, model.bound
        )
    if shortfall:
        _checks.warn(shortfall, _checks.GuaranteeWarning)
    searches = missing_transitions(model, motion, samples, rng)
    fault, unfinished = None, 0
    if controller is not None:
        fault, unfinished = _controller_fault(model, motion, controller, spec, samples, rng)
    return Audit(
        samples=searches[0].tried,
        missing=[miss for search in searches for miss in search.missing],
        bound_fault=shortfall,
        controller_fault=fault,
        controller_checked=controller is not None,
        plant_fault=_trace_fault(model),
        unfinished=unfinished + sum(search.unfinished for search in searches),
    )


def _of_shield(shield: Shield, samples: int, seed: int) -> Audit:
    fault, periods, unfinished = shields.broken_guarantee(shield, samples, np.random.default_rng(seed))
    return Audit(periods, [], None, fault, True, shields.trace_fault(shield), unfinished, of_shield=True)


def _same_tables(model: Model, controller: Machine) -> bool:
    ours, theirs = ([item.inputs, np.array(item.holds), *item.space.cells.edges] for item in (model, controller))
    same_kinds = model.grid.finite.keys() == controller.grid.finite.keys()
    return same_kinds and len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _controller_fault(
    model: Model, motion: Motion, controller: Machine, spec: Goal | None, samples: int, rng: np.random.Generator
) -> tuple[str | None, int]:
    """What is wrong with the controller, and how many of its runs the integrator could not finish."""
    if controller.tau is not None and not math.isclose(controller.tau, model.tau, rel_tol=1e-12):
        return f"The controller was made for tau = {controller.tau}, but the model has tau = {model.tau}.", 0
    if controller.input_slack is not None and (controller.input_slack > model.input_slack).any():
        given, covered = _checks.listed(controller.input_slack), _checks.listed(model.input_slack)
        return f"The controller's filter has input_slack = {given}, but the model covers only {covered}.", 0
    if (ours := model.actuator) is not None and (theirs := controller.actuator) is not None:
        is_alike = np.array_equal(ours.values, theirs.values) and np.array_equal(ours.ramps, theirs.ramps)
        if ours.late != theirs.late or not is_alike:
            return "The controller was made for another delay or rate limit than the model has.", 0
    promise = _own_promise(model, controller) if spec is None else spec.promise
    if promise.tends_to is not None and controller.final is None:
        return "The controller has no law to bring the state to the point.", 0
    if (controller.law is None) != (model.law is None):
        return "Only one of the model and the controller has a feedback law.", 0
    if fault := _law_fault(model, controller, samples, rng):
        return fault, 0
    in_runs, unfinished = broken_promise(model, motion, controller, promise, samples, rng)
    if controller.tau is None:  # an imported controller counts no steps
        promise = Promise(promise.always, promise.avoid, until=promise.until)
    cells = CellSets.of(promise, model)
    in_table = next(certificate.faults(model, controller, cells), None)
    in_table = in_table or next(costs.cost_faults(model, controller, cells, leeway=costs.ROUNDING), None)
    return " ".join(filter(None, [in_runs, in_table])) or None, unfinished


def _law_fault(model: Model, controller: Machine, samples: int, rng: np.random.Generator) -> str | None:
    """Where the controller's law differs from the model's. The model's boxes say nothing of another law."""
    if model.law is None or controller.law is None:
        return None
    if controller.channels != model.channels:
        return f"The controller's law gives {controller.channels} inputs, but the model's gives {model.channels}."
    grid = model.grid
    x = rng.uniform(*grid.bounds(rng.integers(0, grid.shape, (min(samples, _LAW_CALLS), grid.ndim))))
    choices = rng.integers(0, len(model.inputs), len(x))
    given, modelled = (np.asarray(law(x, choices)) for law in (controller.law, model.law))
    # Another machine may round the terms of the same law differently.
    rounding = 1e-12 * np.median(np.abs(np.nan_to_num(modelled, posinf=0, neginf=0)), axis=0)
    differs = ~np.isclose(given, modelled, rtol=1e-9, atol=rounding, equal_nan=True).all(axis=1)
    if not differs.any():
        return None
    k = differs.argmax()
    return (
        f"The controller was made for another feedback law. At x = {x[k].tolist()}, v = "
        f"{model.inputs[choices[k]].tolist()}, it gives {given[k].tolist()}, and the model's {modelled[k].tolist()}."
    )


def _trace_fault(model: Model) -> str | None:
    """Where a plain call of the user's function differs from its trace, both as they are now."""
    inputs = model.inputs if model.law is None else Points.on(model.grid, model.inputs, law=model.law).u
    with float64():
        if model.hybrid is None:
            return plant_trial(Plant(model.system, model.grid.ndim, inputs), model.space.extended).fault()
        stages = (
            Stage(Plant(s.system, s.whole.axes, s.whole.inputs, reads_all=False), s.fixed) for s in model.hybrid.stages
        )
        return next(filter(None, (stage.trial(model.space.extended).fault() for stage in stages)), None)


def _own_promise(model: Model, controller: Machine) -> Promise:
    """As much of the promise as the controller's own cells tell."""
    strategy, ends = controller.strategy, bool(controller.strategy.finished.any())
    # An array over the grid cannot name the targets past an open end, nor those that depend on the acting input.
    # The cells where a `Stay` ends are no targets either.
    has_targets = controller.targets.any() and (controller.targets[-1] | (controller.steps != 0)).all()
    if not (has_targets and model.space.is_grid):
        return Promise(ends=ends)
    targets = tuple(map(CellMask, controller.targets))
    if controller.final is not None:
        return Promise(targets=targets, tends_to=controller.final.point)
    repeats = bool(strategy.completes[strategy.next_mode[strategy.completes]].any()) or (len(targets) > 1 and not ends)
    # On its way a run may leave the cells that it comes back to, and only the goal knows how far.
    stays = not (ends or repeats or model.table.layout.has_paths)
    return Promise(targets=targets, afterwards=targets[-1] if stays else None, repeats=repeats, ends=ends)
