"""What a controller guarantees, and under which assumptions, in words."""

from collections.abc import Iterator

import numpy as np

from jaxsym._checks import listed
from jaxsym._terms import Terms
from jaxsym.abstraction.model import Model
from jaxsym.bounds.hybrid import is_read
from jaxsym.goals.spec import Spec
from jaxsym.plants.feedback import Loop


def guarantee(model: Model, spec: Spec) -> str:
    of_bound = model.bound.terms(model.system.discrete)
    if of_bound is None:
        return "Nothing is guaranteed: PaperBound (equation 5 of the paper) can miss true successors."
    terms = Terms(list(_covered(model)), [*_of_loop(model, spec), *_of_states(model)])
    return terms.then(of_bound).under(*_promises(model, spec))


def _promises(model: Model, spec: Spec) -> Iterator[str]:
    when = "at every sample and between samples" if model.between_samples else "at every sample"
    yield f"From every winning cell, the state {spec.words(when)}."
    if not (model.between_samples or model.system.discrete):
        yield "The path from one sample to the next is not checked."
    if model.grid.is_open:
        yield "A state past an open end counts as on the grid."
    if model.measurement_error.any() and spec.has_masks:
        yield "Of a set that is given as an array, only the measured state is tested, and not the true one."
    if model.admissible is not None:
        yield f"The input is admissible at the true state, {when}."
    if model.actuator is not None and (limit := model.actuator.rate_limit) is not None:
        yield f"From one sample to the next, the input changes by at most {listed(limit * model.tau)}."


def _covered(model: Model) -> Iterator[str]:
    if model.plant.disturbance.any():
        yield f"every disturbance up to {listed(model.plant.disturbance)}"
    if (box := model.system.uncertain) is not None:
        yield f"every signal w from {listed(box.lo)} to {listed(box.hi)}"
    if model.measurement_error.any():
        yield f"every measurement error up to {listed(model.measurement_error)}"
    if model.input_slack.any():
        ramp = "" if model.actuator is None or model.actuator.rate_limit is None else "the ramp to "
        yield f"every input within {listed(model.input_slack)} of {ramp}an allowed one"


def _of_loop(model: Model, spec: Spec) -> Iterator[str]:
    """What is assumed of the plant, the sensor, the controller's computer and the actuator."""
    actuator, jumps, converges = model.actuator, model.system.jump is not None, spec.promise.tends_to is not None
    sensor = "" if model.measurement_error.any() else ", and the state is measured exactly"
    yield f"f, in exact arithmetic, describes the plant{sensor}"
    if jumps:
        yield "at each sample, once the controller has read the state, the plant or your own code applies jump"
    remembers = converges or spec.promise.language is not None or len(spec.promise.targets) > 1
    if model.holds != (1,) or model.law is not None or actuator is not None or remembers:
        yield f"the controller is called every tau = {model.tau:g} with its memory, and its input is held meanwhile"
    else:
        yield f"each input is held for tau = {model.tau:g}"
    if actuator is not None and actuator.delay:
        jump = ", and the jump gets the input that has taken effect by then" if jumps else ""
        yield f"each input takes effect {actuator.delay:g} after its sample{jump}"
    if actuator is not None:
        yield (
            f"a run starts with the input {listed(model.inputs[actuator.rest])} acting. Another one must be named to "
            "`start`, and then `contains` needs the memory that this gives, and `winning`, `steps` and `cost` do not "
            "apply"
        )
    if model.law is not None or converges:
        yield "the rounding with which the controller computes its law can be neglected"


def _reads_a_turn(model: Model) -> bool:
    """Whether a periodic finite state is read as it runs on past its seam."""
    fixed = {} if model.hybrid is None else model.hybrid.f.fixed
    plant = model.plant.held if isinstance(model.plant, Loop) else model.plant
    return any(a.periodic and i not in fixed and is_read(plant, i) for i, a in model.grid.finite.items())


def _of_states(model: Model) -> Iterator[str]:
    """What is assumed of periodic and finite states."""
    grid = model.grid
    if any(wraps and i not in grid.finite for i, wraps in enumerate(grid.periodic)) or _reads_a_turn(model):
        likewise = ", like the law," if model.law is not None else "" if model.system.jump is None else ", like jump,"
        yield f"f{likewise} repeats along each periodic axis"
    if grid.finite:
        rounding = listed(np.array([axis.rounding for axis in grid.finite.values()]), 1)
        yield f"at a sample, a finite state within {rounding} of a listed value is that value"
    stages = [] if model.hybrid is None else model.hybrid.stages
    for i in [i for i, axis in grid.finite.items() if axis.periodic]:
        readers = [stage.system.name for stage in stages if i in stage.fixed]
        readers += ["the law"] if isinstance(model.plant, Loop) and model.plant.law_reads(i) else []
        if readers:
            yield f"the state on axis {i} is wrapped onto its listed values for {' and '.join(readers)} to read"
