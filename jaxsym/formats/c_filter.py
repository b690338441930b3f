"""The safety filter as C source. It mirrors controllers/filter.py, which explains the arithmetic."""

import string

import numpy as np

from jaxsym.controllers.filter import InputBoxes
from jaxsym.controllers.machine import Machine
from jaxsym.formats.c_tables import compressed, real, whole

_SOURCE = string.Template("""\
${tables}
static int ${name}_allows(uint32_t set, uint32_t action)
{
    return (${name}_sets[set * ${octets}u + action / 8] >> (action % 8)) & 1;
}

/* The point nearest to value, on channel i of the box around a row of the inputs' table. */
static double ${name}_clip(uint32_t row, int i, double value)
{
    uint32_t k = row * ${NAME}_INPUTS + (uint32_t)i;
    return value < ${name}_lo[k] ? ${name}_lo[k] : value > ${name}_hi[k] ? ${name}_hi[k] : value;
}

/* The action of a set whose box is nearest to the wish, or ${actions} if the set is empty. */
static uint32_t ${name}_nearest(uint32_t set, const double wanted[${NAME}_INPUTS])
{
    /* The wish lies some excess beyond all allowed boxes, which end at the anchor. */
    double anchor[${NAME}_INPUTS], excess[${NAME}_INPUTS], scale = 1, least_cost = 0;
    uint32_t k, best = ${actions}u;
    int i;
    for (i = 0; i < ${NAME}_INPUTS; i++) {
        double least = DBL_MAX, greatest = -DBL_MAX;
        for (k = 0; k < ${actions}u; k++) {
            uint32_t side = k % ${count}u * ${NAME}_INPUTS + (uint32_t)i;
            if (!${name}_allows(set, k)) continue;
            if (${name}_lo[side] < least) least = ${name}_lo[side];
            if (${name}_hi[side] > greatest) greatest = ${name}_hi[side];
        }
        anchor[i] = wanted[i] < least ? least : wanted[i] > greatest ? greatest : wanted[i];
        excess[i] = wanted[i] < anchor[i] ? anchor[i] - wanted[i] : wanted[i] - anchor[i];
        if (excess[i] > DBL_MAX) excess[i] = DBL_MAX;
        if (excess[i] > ${huge}) scale = 1 / ${huge}; /* against overflow */
    }
    for (k = 0; k < ${actions}u; k++) {
        uint32_t action = ${name}_preference[k];
        double cost = 0;
        int inside = 1;
        if (!${name}_allows(set, action)) continue;
        for (i = 0; i < ${NAME}_INPUTS; i++) {
            double point = ${name}_clip(action % ${count}u, i, anchor[i]);
            double gap = point < anchor[i] ? anchor[i] - point : point - anchor[i];
            /* Volatile, or a fused multiply-add could break a tie in another way than Python. */
            volatile double term = gap * (gap * (scale / 2) + excess[i] * scale);
            cost += term;
            if (gap > 0 || excess[i] > 0) inside = 0;
        }
        if (inside) return action;
        if (cost > DBL_MAX) cost = DBL_MAX;
        if (best == ${actions}u || cost < least_cost) {
            best = action;
            least_cost = cost;
        }
    }
    return best;
}

int ${name}_filter(int *memory, const double x[${NAME}_STATES],
    const double wanted[${NAME}_INPUTS], double u[${NAME}_INPUTS])
{
    struct ${name}_sample now;
    int i;
    for (i = 0; i < ${NAME}_INPUTS; i++) {
        if (wanted[i] != wanted[i]) return ${name}_step(memory, x, u); /* NaN */
    }
    if (!${name}_read(*memory, x, &now)) return ${NAME}_OUTSIDE;
    if (now.periods == 0 && !${name}_begin(${name}_nearest(${name}_set(now.place), wanted), &now)) {
        return ${NAME}_OUTSIDE;
    }
    for (i = 0; i < ${NAME}_INPUTS; i++) u[i] = ${name}_clip(${name}_row(&now), i, wanted[i]);
    *memory = ${name}_memory(&now);
    return ${NAME}_OK;
}""")


def source(machine: Machine, name: str) -> str:
    """`name_filter` and its tables. Each distinct set of allowed actions is kept once, and a cell has its number."""
    boxes = InputBoxes.around(machine.values, machine.input_slack, np.float64)
    octets = machine.strategy.allowed.shape[-1]
    rows = np.ascontiguousarray(machine.strategy.allowed).view(f"V{octets}").ravel()
    sets, numbers = np.unique(rows, return_inverse=True)
    tables = [
        real(f"{name}_lo", boxes.lo),
        real(f"{name}_hi", boxes.hi),
        whole(f"{name}_preference", machine.preference),
        whole(f"{name}_sets", sets.view(np.uint8)),
        compressed(f"{name}_set", numbers, f"{name.upper()}_SEARCH"),
    ]
    return _SOURCE.substitute(
        name=name,
        NAME=name.upper(),
        tables="\n".join(tables),
        octets=octets,
        count=len(machine.inputs),
        actions=machine.actions,
        huge=(2.0**512).hex(),
    )
