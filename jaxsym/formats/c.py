"""A controller as one self-contained C99 file."""

import re
import string
import textwrap
from collections.abc import Iterable

import numpy as np

from jaxsym.control.controller import Controller

_SOURCE = string.Template("""\
/* The controller "${name}", exported by jaxsym. C99, no heap. Do not compile it with -ffast-math.
 *
${guarantee}
 *
 * Once a period, call ${name}_step with the measured state x, and hold the input u.
 * Start with *memory = 0, and keep it between calls: it counts the targets reached.
 * The result is ${NAME}_OK, or ${NAME}_OUTSIDE if x is not in the winning set (or is NaN);
 * then u and *memory are left as they were.
 *
 * To use this file as its own header, define ${NAME}_DECLARATIONS_ONLY before including it.
 */
#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED
#define ${NAME}_STATES ${states}
#define ${NAME}_INPUTS ${width}
#define ${NAME}_LEGS ${legs}
${tau}#define ${NAME}_OK 0
#define ${NAME}_OUTSIDE 1
#ifdef __cplusplus
extern "C"
#endif
int ${name}_step(int *memory, const double x[${NAME}_STATES], double u[${NAME}_INPUTS]);
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY
#include <float.h>
#include <stdint.h>
${math}
#if DBL_MANT_DIG != 53
#error "This controller needs a 64-bit double."
#endif

${tables}
/* The last of count increasing values that is at most key. The first must be. */
#define ${NAME}_SEARCH(values, count, key, found) do { \\
        uint32_t above = (count); \\
        for ((found) = 0; above - (found) > 1;) { \\
            uint32_t middle = (found) + (above - (found)) / 2; \\
            if ((values)[middle] <= (key)) (found) = middle; else above = middle; \\
        } \\
    } while (0)

/* Twice the row of the input (0 if there is none, so rows count from 1), plus 1 in the leg's target. */
static uint32_t ${name}_entry(int leg, uint32_t cell)
{
    uint32_t place = (uint32_t)leg * ${cells}u + cell;
${lookup}
}

int ${name}_step(int *memory, const double x[${NAME}_STATES], double u[${NAME}_INPUTS])
{
    const double *edges = ${name}_edges;
    uint32_t cell = 0, row;
    int i, leg = *memory;
    if (leg < 0 || leg > ${last_memory}) return ${NAME}_OUTSIDE;
    for (i = 0; i < ${NAME}_STATES; i++) {
        uint32_t count = ${name}_shape[i], index;
        double value = x[i];
        if (!(value >= edges[0] && value < edges[count])) {
${outside}
        }
        ${NAME}_SEARCH(edges, count, value, index);
        cell = cell * count + index;
        edges += count + 1;
    }
    for (i = 0; i < ${NAME}_LEGS && leg < ${NAME}_LEGS && (${name}_entry(leg, cell) & 1u); i++) leg = ${next_leg};
    row = ${name}_entry(leg < ${NAME}_LEGS ? leg : ${NAME}_LEGS - 1, cell) / 2;
    if (row == 0) return ${NAME}_OUTSIDE;
    for (i = 0; i < ${NAME}_INPUTS; i++) u[i] = ${name}_inputs[(row - 1) * ${NAME}_INPUTS + (uint32_t)i];
    *memory = leg;
    return ${NAME}_OK;
}
#endif
""")
_WRAP = """\
            double period = edges[count] - edges[0], turn;
            if (!${name}_periodic[i] || !isfinite(value)) return ${NAME}_OUTSIDE;
            turn = fmod(value - edges[0], period);
            value = edges[0] + (turn < 0 ? turn + period : turn);"""
_RUNS = """\
    uint32_t run;
    ${NAME}_SEARCH(${name}_starts, ${runs}u, place, run);
    return ${name}_entries[${name}_codes[run]];"""
_PACKED = """\
    uint32_t word = ${name}_codes[place / ${per_word}u];
    return ${name}_entries[(word >> (place % ${per_word}u * ${bits}u)) & ${mask}u];"""


def encode(controller: Controller, name: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(
            f"name must be a C identifier: a letter, then at most 39 letters, digits or _. Got {name!r:.60}."
        )
    grid, legs, repeats = controller.grid, controller.legs, controller.kind == "visit_for_ever"
    if legs * grid.size >= 2**32:
        raise ValueError("The C table has 32-bit indices, and this controller has too many cells and legs for them.")
    entries, codes = np.unique(_entries(controller), return_inverse=True)
    tables = [
        _whole(f"{name}_shape", np.array(grid.shape)),
        _real(f"{name}_edges", np.concatenate([axis.thresholds for axis in grid.axes])),
        _real(f"{name}_inputs", controller.inputs.ravel()),
        _whole(f"{name}_entries", entries),
        *[_whole(f"{name}_periodic", np.array(grid.periodic, int))] * any(grid.periodic),
    ]
    # Runs of equal codes or a few bits a cell, whichever is smaller.
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    bits = max(1, (len(entries) - 1).bit_length())
    per_word = 32 // bits
    if len(starts) * (4 + -(-bits // 8)) < 4 * len(codes) / per_word:
        lookup = _RUNS
        tables += [_whole(f"{name}_starts", starts), _whole(f"{name}_codes", codes[starts])]
    else:
        lookup, lanes = _PACKED, np.pad(codes, (0, -len(codes) % per_word)).reshape(-1, per_word)
        tables.append(_whole(f"{name}_codes", (lanes << bits * np.arange(per_word)).sum(axis=1)))
    names = {"name": name, "NAME": name.upper()}
    # The text may come from a file. With no star, backslash or question mark, it cannot end the comment.
    guarantee = re.sub(r"[^A-Za-z0-9 .,;:()=+\[\]'`%_^-]", " ", controller.guarantee)
    return _SOURCE.substitute(
        names,
        guarantee=textwrap.fill(guarantee, 100, initial_indent=" * ", subsequent_indent=" * "),
        states=grid.ndim,
        width=controller.inputs.shape[1],
        legs=legs,
        cells=grid.size,
        tau="" if controller.tau is None else f"#define {name.upper()}_TAU {controller.tau!r}\n",
        math="#include <math.h>\n" * any(grid.periodic),
        tables="\n".join(tables),
        lookup=string.Template(lookup).substitute(
            names, runs=len(starts), per_word=per_word, bits=bits, mask=2**bits - 1
        ),
        outside=string.Template(_WRAP if any(grid.periodic) else "            return ${NAME}_OUTSIDE;").substitute(
            names
        ),
        last_memory=legs - repeats,
        next_leg=f"(leg + 1) % {legs}" if repeats else "leg + 1",
    )


def _entries(controller: Controller) -> np.ndarray:
    count, octets = len(controller.inputs), controller._allowed.reshape(-1, controller._allowed.shape[-1])
    rows = []
    for part in np.array_split(octets, 1 + len(octets) * count // 2**24):
        allowed = np.unpackbits(part, axis=-1, count=count, bitorder="little") != 0
        rows.append(np.where(allowed.any(axis=-1), controller._choose(allowed) + 1, 0).astype(np.int32))
    return 2 * np.concatenate(rows) + controller.targets.ravel()


def _array(kind: str, name: str, items: Iterable[str], per_line: int) -> str:
    words = list(items)
    lines = (",".join(words[i : i + per_line]) for i in range(0, len(words), per_line))
    return f"static const {kind} {name}[{len(words)}] = {{\n    " + ",\n    ".join(lines) + "\n};\n"


def _whole(name: str, values: np.ndarray) -> str:
    size = next(bits for bits in (8, 16, 32) if values.max() < 2**bits)
    return _array(f"uint{size}_t", name, (f"{value}{'u' * (size == 32)}" for value in values.tolist()), 256 // size)


def _real(name: str, values: np.ndarray) -> str:
    return _array("double", name, map(float.hex, values.tolist()), 4)  # hexadecimal is exact
