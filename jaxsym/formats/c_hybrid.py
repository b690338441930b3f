"""The parts of the C source for finite axes, and for a late or slow actuator."""

import numpy as np

from jaxsym.controllers.machine import Machine
from jaxsym.formats.c_tables import real, whole

_LISTED_VALUE = """\
        /* On a finite axis, the state must be at its cell's value. */
        const double listed = ${name}_values[edges - ${name}_edges + index];
        const double reading = ${name}_reading[edges - ${name}_edges + index];
        if (fabs(value - listed) > reading) return 0;
        now->x[i] = isinf(reading) ? x[i] : listed;
"""
_ABOUT_ACTUATOR = """\
 * The memory 0 says that the listed input of least norm is acting as the run starts. For another listed
 * input, start with *memory = ${name}_start(acting). That is -1 if acting is not listed.
 *
"""
_DECLARE_START = "int ${name}_start(const double acting[${NAME}_INPUTS]);\n"
_START = """
int ${name}_start(const double acting[${NAME}_INPUTS])
{
    for (uint32_t k = 0; k < ${count}u; k++) {
        uint32_t i = 0, row = k * ${NAME}_INPUTS;
        while (i < ${NAME}_INPUTS && fabs(acting[i] - ${name}_inputs[row + i]) <= ${name}_near[row + i]) i++;
        if (i == ${NAME}_INPUTS) return (int)(${modes}u * ((k + ${count}u - ${rest}u) % ${count}u));
    }
    return -1;
}
"""


def tables(machine: Machine, name: str) -> list[str]:
    grid, actuator, found = machine.space.extended, machine.actuator, []
    if grid.finite:  # both are laid out like the edges, and no reading is too far on any other axis
        values, reading = ([np.full(len(edges), fill) for edges in grid.edges] for fill in (0.0, np.inf))
        for i, axis in grid.finite.items():
            values[i][:-1], reading[i][:-1] = axis.values, axis.reading
        found += [real(f"{name}_values", np.concatenate(values)), real(f"{name}_reading", np.concatenate(reading))]
    if actuator is not None:  # the ramps go by sample, the input that was left, and the one that is aimed at
        found += [whole(f"{name}_ramps", actuator.ramps.transpose(2, 0, 1)), real(f"{name}_near", actuator.near)]
    return found


def pieces(machine: Machine) -> dict[str, str]:
    """For their places in the template of c.py."""
    of_axes = {"state": " double x[${NAME}_STATES];", "listed": _LISTED_VALUE}
    of_actuator = {
        "about_actuator": _ABOUT_ACTUATOR,
        "declare_start": _DECLARE_START,
        "start": _START,
        "acting": "    cell = now->input; /* the tables have a part for each acting input */\n",
        "row": "${name}_ramps[now->ramp * ${count}u + now->input]",
        "remembered": "(now->input + ${count}u - ${rest}u) % ${count}u",
    }
    plain = dict.fromkeys(of_axes | of_actuator, "")
    plain |= {"row": "now->input", "remembered": "now->periods > 1 ? now->input : 0"}
    return plain | (of_axes if machine.grid.finite else {}) | (of_actuator if machine.actuator else {})
