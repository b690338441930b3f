"""The commands. Each returns its facts, for JSON, and its summary in words."""

import textwrap
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import jaxsym as js
from jaxsym import examples
from jaxsym._progress import announce
from jaxsym.cli.workspace import draw, load_problem, output_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Facts = dict[str, Any]  # as JSON has them
Lines = list[tuple[str, str]]  # each a heading and its text
Result = tuple[Facts, str]
Command = Callable[[Namespace], Result]
_SAVED = "controller.jaxsym"
_FIRST = ["result", "initial", "audit", "tuned", "refinement", "diagnosis", "explanation", "guarantee"]
_RUNS, _PERIODS, _MOST_PERIODS, _SECONDS = 5, 40, 400, 3.0


def list_examples(args: Namespace) -> Result:
    """List the examples."""
    return dict(examples.SUMMARIES), "\n".join(f"{name:18} {text}" for name, text in examples.SUMMARIES.items())


def run(args: Namespace) -> Result:
    """Solve a problem, save its controller, and draw it."""
    bound = args.validated and js.Validated(args.validated)
    problem = _varied(args, memory=args.memory, devices=args.devices, bound=bound, **_of_actuator(args))
    folder, lines = output_folder(args.out, args.source), []
    facts: Facts = {}
    announce(f"compiling and solving: {problem.grid.size:,} cells, {len(problem.inputs):,} inputs")
    started = time.perf_counter()
    if args.refine is None:
        model = problem.abstract()
        controller = js.synthesize(model, problem.spec)
    else:
        refined = js.refine(problem, args.refine)
        problem, controller, model = refined.problem, refined.controller, refined.problem.abstract()
        facts["refinement"] = {"certified": refined.certified, "cells": refined.cells}
        lines.append(("refinement", refined.message))
    seconds = time.perf_counter() - started
    controller.save(folder / _SAVED)  # first, so that no later failure can lose it
    if model.stores_boxes and args.refine is None:
        counts = model.count_pairs(model.explored)
        facts["pairs"] = counts._asdict()
        usable = f"{counts.enabled:,} pairs of a cell and an input can be used, with {counts.transitions:,} transitions"
        lost = f"{counts.left_grid:,} may leave the grid, and {counts.not_finite:,} could not be bounded"
        lines.append(("pairs", f"{usable}; {lost}"))
    figures, pictures = examples.extras(args.source)
    lines += [(name.removesuffix("_seconds"), f"{value:g} s") for name, value in figures.items()]
    if args.audit:
        announce("auditing")
        report = js.audit(model, controller, problem.spec)
        facts["audit"] = {"ok": report.ok, "samples": report.samples, "report": repr(report)}
        lines.append(("audit", repr(report)))
    initial_loses = problem.initial is not None and problem.worst_steps(controller) is None
    facts["explanation"] = None
    if initial_loses or controller.volume <= problem.grid.volume(_permitted(problem)) / 2:
        announce("looking for why so little wins")
        facts["explanation"] = js.explain(problem, controller)
        news = [line for line in facts["explanation"].split("\n") if line not in (controller.diagnosis or "")]
        lines.append(("explanation", "\n".join(news)))
    return _solved(problem, controller, folder, seconds, {**facts, **figures}, lines, pictures)


def tune(args: Namespace) -> Result:
    """Find the eta and tau that certify most within a budget of cells."""
    problem, folder, tried = _varied(args), output_folder(args.out, args.source), []
    started = time.perf_counter()
    controller = js.tune(problem, args.max_cells, callback=lambda candidate, _: tried.append(candidate))
    seconds = time.perf_counter() - started
    controller.save(folder / _SAVED)
    eta = next(axis.quantizer.eta for axis in controller.grid.axes if axis.quantizer is not None)
    lines = [("tuned", f"eta = {eta!r}, tau = {controller.tau!r}, after {len(tried)} exact solves")]
    problem = problem.replace(grid=controller.grid, tau=controller.tau)
    return _solved(problem, controller, folder, seconds, {"eta": eta, "exact_solves": len(tried)}, lines, {})


def sweep(args: Namespace) -> Result:
    """Solve at every combination of values. An interrupted sweep resumes."""
    problem, folder = load_problem(args.source), output_folder(args.out, args.source)
    problem = problem.replace(**_given(holds=args.holds, **_of_actuator(args)))
    parameters = dict(args.parameter)
    if len(parameters) < len(args.parameter):
        raise ValueError("--parameter names a keyword twice. Give all its values at once, as in mass=1,2.")
    started = time.perf_counter()
    result = js.sweep(
        problem,
        args.eta,
        args.tau,
        args.deadzone,
        parameters=parameters,
        max_cells=args.max_cells,
        checkpoint=folder / "sweep.jsonl",
    )
    seconds = time.perf_counter() - started
    result.to_csv(folder / "sweep.csv")
    pictures: examples.Pictures = {
        "sweep_map": lambda ax: js.plot.sweep_map(result, ax),
        "pareto_front": lambda ax: js.plot.pareto_front(result, ax),
    }
    files = [folder / "sweep.csv", *draw(folder, pictures)]
    facts = {"points": result.points(), "pareto_front": result.pareto_front(), "seconds": seconds}
    failures = [("failed", str(reason)) for reason in np.unique(result.error) if reason][:3]
    return _result(facts, [("result", repr(result)), *failures, ("time", f"{seconds:.2f} s")], files)


def show(args: Namespace) -> Result:
    """Summarise and draw a saved controller."""
    controller = js.load(args.source)
    files = draw(output_folder(args.out, args.source), _pictures(controller, None, args.time_unit))
    facts, lines = _describe(controller)
    return _result(facts, lines, files)


def export(args: Namespace) -> Result:
    """Write a saved controller as C source, or for SCOTS."""
    target = args.out or Path(args.source).with_suffix(f".{args.format}")
    if target.is_dir():
        target /= f"{Path(args.source).stem}.{args.format}"
    if target.resolve() == Path(args.source).resolve():
        raise ValueError(f"The export would overwrite {args.source} itself. Choose another file with --out.")
    js.export(js.load(args.source), target, args.format, name=args.name)
    return _result({}, [], [target])


def _varied(args: Namespace, **options: object) -> js.Problem:
    changes = _given(tau=args.tau, holds=args.holds, time_unit=args.time_unit, **options)
    return load_problem(args.source).replace(eta=args.eta, deadzone=args.deadzone, **changes)


def _of_actuator(args: Namespace) -> dict[str, object]:
    limit = args.rate_limit
    return {"delay": args.delay, "rate_limit": limit[0] if limit and len(limit) == 1 else limit}


def _given(**flags: object) -> Facts:
    return {name: value for name, value in flags.items() if value is not None}


def _permitted(problem: js.Problem) -> np.ndarray:
    """The cells that are safe and clear of the obstacles. To lose the others is no surprise."""
    grid, promise, error = problem.grid, problem.spec.promise, problem.options.error
    cells = np.ones(grid.shape, bool) if promise.always is None else promise.always.inside(grid, error)
    return cells if promise.avoid is None else cells & ~promise.avoid.touching(grid, error)


def _describe(controller: js.Controller) -> tuple[Facts, Lines]:
    grid, won, worst = controller.grid, int(np.count_nonzero(controller.winning)), int(controller.steps.max())
    actuator = controller.actuator
    limit = None if actuator is None else actuator.rate_limit
    facts = {
        "kind": controller.kind,
        "shape": list(grid.shape),
        "cells": grid.size,
        "inputs": len(controller.inputs),
        "tau": controller.tau,
        "holds": list(controller.holds),
        "delay": 0.0 if actuator is None else actuator.delay,
        "rate_limit": None if limit is None else [rate if rate < np.inf else None for rate in limit.tolist()],
        "winning_cells": won,
        "volume": controller.volume,
        "share": controller.volume / grid.volume(),
        "max_steps": worst if won else None,
        "guarantee": controller.guarantee,
        "diagnosis": controller.diagnosis,
    }
    period = "" if controller.tau is None else f", tau = {controller.tau:g}"
    if controller.holds != (1,):
        period += f", held for {', '.join(map(str, controller.holds))} periods"
    if facts["delay"]:
        period += f", delay {facts['delay']:g}"
    if limit is not None:
        period += f", rate limit {', '.join(f'{rate:g}' for rate in limit)}"
    within = f", within {worst} periods" if worst > 0 else ""
    lines = [
        ("result", f"{won:,} cells win: {facts['share']:.1%} of the domain{within}"),
        ("grid", f"{' x '.join(map(str, grid.shape))} = {grid.size:,} cells, {facts['inputs']} inputs{period}"),
    ]
    if controller.diagnosis:
        lines.append(("diagnosis", controller.diagnosis))
    if won:
        lines.append(("guarantee", controller.guarantee.replace(controller.diagnosis or "", "").rstrip()))
    return facts, lines


def _solved(
    problem: js.Problem,
    controller: js.Controller,
    folder: Path,
    seconds: float,
    more: Facts,
    more_lines: Lines,
    pictures: examples.Pictures,
) -> Result:
    facts, lines = _describe(controller)
    facts["time_unit"] = unit = _time_unit(problem)
    if problem.initial is not None:
        steps = problem.worst_steps(controller)
        facts["initial_wins"] = steps is not None
        facts["certified_seconds"] = worst = round(steps * problem.tau, 9) if steps else None
        wins = "wins"
        if worst:
            wins += f", certified within {worst:g} {unit}" if unit else f", certified within {steps} periods"
        verdict = "does not win" if steps is None else wins
        if controller.actuator is not None:
            acting = ", ".join(f"{value:g}" for value in controller.inputs[controller.actuator.rest])
            verdict += f", if the input ({acting}) is acting at the start"
        lines.append(("initial", verdict))
    announce("simulating and drawing")
    files = [folder / _SAVED, *draw(folder, {**_pictures(controller, problem, unit), **pictures})]
    lines += [*more_lines, ("time", f"{seconds:.2f} s, with compilation")]
    return _result({**facts, **more, "seconds": seconds}, lines, files)


def _time_unit(problem: js.Problem) -> str | None:
    """A discrete plant counts periods, whose length may be anything."""
    return "s" if problem.time_unit is None and not problem.system.discrete else problem.time_unit


def _pictures(controller: js.Controller, problem: js.Problem | None, unit: str | None) -> examples.Pictures:
    spec = None if problem is None else problem.spec
    runs = _simulate(problem, controller) if problem is not None and controller.winning.any() else None
    pictures: examples.Pictures = {
        "grid": lambda ax: js.plot.grid(controller.grid, None, ax, labels=controller.state_labels),
        "winning_set": lambda ax: js.plot.winning_set(controller, runs, ax, spec=spec),
    }
    if controller.steps.max() > 0:
        pictures["time_to_target"] = lambda ax: js.plot.time_to_target(controller, ax, spec=spec, time_unit=unit)
        if controller.cost is not None:
            pictures["cost_to_target"] = lambda ax: js.plot.cost_to_target(controller, ax, spec=spec)
    if runs is not None:

        def over_time(ax: "Axes", only: str | None = None) -> "Axes":
            figure = cast("Figure", ax.figure)
            ax.remove()  # the panels take its place
            return js.plot.time_series(runs, controller, figure, spec=spec, only=only, time_unit=unit)[0]

        pictures["trajectories"] = over_time
        pictures["inputs"] = lambda ax: over_time(ax, "inputs")
    return pictures


def _simulate(problem: js.Problem, controller: js.Controller) -> js.Trajectories:
    """Runs from the initial states if they win, and otherwise from a few winning cells, the larger the likelier."""
    starts = problem.initial
    if not isinstance(starts, np.ndarray) or not controller.contains(starts).all():
        rng, numbers = np.random.default_rng(0), np.flatnonzero(controller.winning)
        numbers = rng.choice(numbers, min(len(numbers), 2000), replace=False)
        lo, hi = problem.grid.bounds(np.stack(np.unravel_index(numbers, problem.grid.shape), axis=-1))
        starts = ((lo + hi) / 2)[np.argsort(rng.exponential(size=len(lo)) / np.where(hi > lo, hi - lo, 1).prod(axis=1))]
    starts = starts[:_RUNS]
    worst = int(controller.steps[tuple(problem.grid.locate(starts).T)].max())
    staying = max(_PERIODS, 4 * controller.holds[-1], min(round(_SECONDS / problem.tau), _MOST_PERIODS))
    periods = worst if problem.spec.promise.ends and worst else worst + max(worst, staying)
    return js.simulate(problem.system, controller, starts, max(periods, 1), measurement_error=problem.measurement_error)


def _result(facts: Facts, lines: Lines, files: list[Path]) -> Result:
    """The lines become a table, with the result first. Both parts end with the files that were written."""
    lines = sorted(lines, key=lambda line: _FIRST.index(line[0]) if line[0] in _FIRST else len(_FIRST))
    lines.append(("wrote", f"{files[0].parent}: {', '.join(file.name for file in files)}"))
    wrap = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    rows = []
    for name, text in lines:
        for number, part in enumerate(text.split("\n")):
            row = f"{'' if number else name:11} {part}"
            wrap.subsequent_indent = " " * (14 if part.startswith("- ") else 12)
            rows.append(row if part.startswith(" ") else wrap.fill(row))  # indented code stays whole, for pasting
    return {**facts, "files": list(map(str, files))}, "\n".join(rows)
