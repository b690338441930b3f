"""What a controller guarantees, and under which assumptions, in words."""

from collections.abc import Iterator

import numpy as np

from jaxsym._checks import listed
from jaxsym.abstraction.model import Model
from jaxsym.bounds.hybrid import is_read
from jaxsym.goals.spec import Spec
from jaxsym.plants.feedback import Loop


def guarantee(model: Model, spec: Spec) -> str:
    assumption = model.bound.assumption(model.system.discrete)
    if assumption is None:
        return "Nothing is guaranteed: PaperBound (equation 5 of the paper) can miss true successors."
    when = "at every sample and between samples" if model.between_samples else "at every sample"
    held = f"with each input held for tau = {model.tau:g}"
    remembers = spec.promise.tends_to is not None or spec.promise.language is not None
    if model.holds != (1,) or model.law is not None or model.actuator is not None or remembers:
        held = f"with the controller called every tau = {model.tau:g} and its memory kept"
    sentences = [f"From every winning cell, {held}, the state {spec.words(when)}."]
    if not (model.between_samples or model.system.discrete):
        sentences.append("The path from one sample to the next is not checked.")
    sentences += [*_of_actuator(model), *_of_states(model)]
    if model.plant.disturbance.any():
        sentences.append(f"This holds under every disturbance up to {listed(model.plant.disturbance)}.")
    if (box := model.system.uncertain) is not None:
        sentences.append(f"This holds for every signal w from {listed(box.lo)} to {listed(box.hi)}.")
    if model.input_slack.any():
        ramp = "" if model.actuator is None or model.actuator.rate_limit is None else "the ramp to "
        sentences.append(f"This holds for every input within {listed(model.input_slack)} of {ramp}an allowed one.")
    if model.admissible is not None:
        sentences.append(f"The input is admissible at the true state, {when}.")
    if model.measurement_error.any():
        sentences.append(f"This holds under every measurement error up to {listed(model.measurement_error)}.")
        if spec.has_masks:
            sentences.append("A set given as an array speaks of the measured state.")
    if any(wraps and i not in model.grid.finite for i, wraps in enumerate(model.grid.periodic)) or _reads_a_turn(model):
        likewise = ", like the law," if model.law is not None else "" if model.system.jump is None else ", like jump,"
        sentences.append(f"It is assumed that f{likewise} repeats along each periodic axis.")
    if model.law is not None or spec.promise.tends_to is not None:
        sentences.append("The rounding with which the controller computes its law is neglected.")
    return " ".join([*sentences, assumption])


def _reads_a_turn(model: Model) -> bool:
    """Whether a periodic finite state is read as it runs on past its seam."""
    fixed = {} if model.hybrid is None else model.hybrid.f.fixed
    plant = model.plant.held if isinstance(model.plant, Loop) else model.plant
    return any(a.periodic and i not in fixed and is_read(plant, i) for i, a in model.grid.finite.items())


def _of_actuator(model: Model) -> Iterator[str]:
    if (actuator := model.actuator) is None:
        return
    if actuator.delay:
        jump = "" if model.system.jump is None else " The jump gets the input that has taken effect by then."
        yield f"Each input takes effect {actuator.delay:g} after its sample.{jump}"
    if actuator.rate_limit is not None:
        yield f"From one sample to the next, the input changes by at most {listed(actuator.rate_limit * model.tau)}."
    yield (
        f"A run starts with the input {listed(model.inputs[actuator.rest])} acting, and `winning`, `steps` and `cost` "
        "speak of that start alone. After `run = start(acting=...)`, the goal is met where `contains(x, run.memory)`, "
        "but it may take longer."
    )


def _of_states(model: Model) -> Iterator[str]:
    if model.system.jump is not None:
        yield "At each sample, once the controller has read the state, the plant jumps."
    if model.grid.finite:
        rounding = listed(np.array([axis.rounding for axis in model.grid.finite.values()]), 1)
        yield f"At a sample, each finite state within {rounding} of a listed value is taken to be that value."
    stages = [] if model.hybrid is None else model.hybrid.stages
    for i in [i for i, axis in model.grid.finite.items() if axis.periodic]:
        readers = [stage.system.name for stage in stages if i in stage.fixed]
        readers += ["the law"] if isinstance(model.plant, Loop) and model.plant.law_reads(i) else []
        if readers:
            yield f"The state on axis {i} is wrapped onto its listed values for {' and '.join(readers)} to read."
    if model.grid.is_open:
        yield "A state past an open end counts as on the grid."
