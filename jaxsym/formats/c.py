"""A controller as one self-contained C99 file."""

import re
import string
import textwrap

import numpy as np

from jaxsym.controllers.machine import Machine
from jaxsym.formats import c_filter, c_hybrid, laws
from jaxsym.formats.c_tables import compressed, real, whole

_SOURCE = string.Template("""\
/* The controller "${name}", exported by jaxsym. C99, no heap. Do not compile it with -ffast-math.
 *
${guarantee}
 *
 * Once a period, call ${name}_step with the measured state x, and hold the input u.
 * Start with *memory = 0, and keep it between calls.
 * The result is ${NAME}_OK, or ${NAME}_OUTSIDE if x is not in the winning set (or is NaN);
 * then u and *memory are left as they were.
 *
${about_actuator}${about_filter}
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
extern "C" {
#endif
int ${name}_step(int *memory, const double x[${NAME}_STATES], double u[${NAME}_INPUTS]);
${declare_start}${declare_filter}#ifdef __cplusplus
}
#endif
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY
#include <float.h>
#include <stdint.h>
${math}
#if DBL_MANT_DIG != 53
#error "This controller needs a 64-bit double."
#endif
${wide}
/* The last of count increasing values that is at most key. The first must be. */
#define ${NAME}_SEARCH(values, count, key, found) do { \\
        uint32_t above = (count); \\
        for ((found) = 0; above - (found) > 1;) { \\
            uint32_t middle = (found) + (above - (found)) / 2; \\
            if ((values)[middle] <= (key)) (found) = middle; else above = middle; \\
        } \\
    } while (0)

${tables}
/* A mode, an input that must be held for so many periods, and the cell's place in the mode's table.
 * On a ramp to that input, `ramp` is the input that it left + ${count} * the samples since. */
struct ${name}_sample { uint32_t mode, input, periods, ramp, place;${state} };

/* Unpacks the memory and reads the state. The result is 0 if either is out of range. */
static int ${name}_read(int memory, const double x[${NAME}_STATES], struct ${name}_sample *now)
{
    const double *edges = ${name}_edges;
    uint32_t cell = 0, move;
    int i;
    if (memory < 0 || memory > ${last_memory}) return 0;
    now->mode = (uint32_t)memory % ${modes}u;
    now->input = ((uint32_t)memory / ${modes}u % ${count}u + ${rest}u) % ${count}u;
    now->periods = (uint32_t)memory / ${modes}u / ${count}u % ${longest}u;
    now->ramp = (uint32_t)memory / ${modes}u / ${count}u / ${longest}u;
    if (now->periods == 0 || now->ramp == 0) now->ramp = now->input;
${acting}    for (i = 0; i < ${NAME}_STATES; i++) {
        uint32_t count = ${name}_shape[i], index;
        double value = x[i];
        if (!(value >= edges[0] && value < edges[count])) {
${outside}
        }
        ${NAME}_SEARCH(edges, count, value, index);
${listed}        cell = cell * count + index;
        edges += count + 1;
    }
    /* The mode and the cell's label give the next mode. Within a hold, only a watched move is made. */
    move = now->mode * ${labels}u + ${name}_label(cell);
    if (now->periods == 0${watched}) now->mode = ${name}_next_mode[move];
    now->place = (uint32_t)${name}_table[now->mode] * ${cells}u + cell;
    return 1;
}

/* Starts an action's hold. The result is 0 if there is no action. */
static int ${name}_begin(uint32_t action, struct ${name}_sample *now)
{
    if (action >= ${no_action}u) return 0;
    now->input = action % ${count}u;
    now->periods = ${name}_holds[action / ${count}u];
    return 1;
}

/* The row of the inputs' table that is returned at this sample. */
static uint32_t ${name}_row(const struct ${name}_sample *now)
{
    return ${row};
}

/* The memory for the next sample. */
static int ${name}_memory(const struct ${name}_sample *now)
{
    uint32_t input = ${remembered};
    uint32_t ramp = ${name}_row(now) == now->input ? 0 : now->ramp + ${count}u;
    return (int)(now->mode + ${modes}u * (input + ${count}u * (now->periods - 1 + ${longest}u * ramp)));
}
${start}
int ${name}_step(int *memory, const double x[${NAME}_STATES], double u[${NAME}_INPUTS])
{
    struct ${name}_sample now;
    if (!${name}_read(*memory, x, &now)) return ${NAME}_OUTSIDE;
    if (now.periods == 0 && !${name}_begin(${name}_action(now.place), &now)) return ${NAME}_OUTSIDE;
${apply}
    *memory = ${name}_memory(&now);
    return ${NAME}_OK;
}

#ifndef ${NAME}_NO_FILTER
${filter}
#endif
#endif
""")
_ABOUT_FILTER = """\
 * To keep another controller safe, call ${name}_filter in its place. It sets u to wanted if that keeps
 * the guarantee, and otherwise to the nearest input that does. It ignores a wish that holds a NaN.
 * Define ${NAME}_NO_FILTER to leave it and its tables out."""
_NO_FILTER = " * The guarantee holds only for the input that the law gives, so this file has no safety filter."
_DECLARE_FILTER = """\
int ${name}_filter(int *memory, const double x[${NAME}_STATES],
    const double wanted[${NAME}_INPUTS], double u[${NAME}_INPUTS]);
"""
_LISTED_INPUT = (
    "    for (uint32_t i = 0; i < ${NAME}_INPUTS; i++) u[i] = ${name}_inputs[${name}_row(&now) * ${NAME}_INPUTS + i];"
)
_WRAP = """\
            double period = edges[count] - edges[0], turn;
            if (!${name}_periodic[i] || !isfinite(value)) return 0;
            turn = fmod(value - edges[0], period);
            value = edges[0] + (turn < 0 ? turn + period : turn);"""
_NEEDS_WIDE_INT = '#include <limits.h>\n#if INT_MAX < 2147483647\n#error "The memory needs a 32-bit int."\n#endif\n'
_REFUSE = "            return 0;"


def encode(machine: Machine, name: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(
            f"name must be a C identifier: a letter, then at most 39 letters, digits or _. Got {name!r:.60}."
        )
    grid, strategy, wraps = machine.space.extended, machine.strategy, any(machine.grid.periodic)
    if strategy.steps.size >= 2**32:
        raise ValueError("The C table has 32-bit indices, and this controller has too many cells and modes for them.")
    search, largest = f"{name.upper()}_SEARCH", np.finfo(float).max
    names = {"name": name, "NAME": name.upper(), "count": len(machine.inputs), "modes": strategy.modes}
    names |= {"rest": machine.packing.rest, "longest": machine.holds[-1]}
    tables = [
        whole(f"{name}_shape", np.array(grid.shape)),
        real(f"{name}_edges", np.concatenate([axis.thresholds for axis in grid.axes]).clip(-largest, largest)),
        real(f"{name}_inputs", machine.values) if machine.law is None else laws.as_c(machine.law, f"{name}_law"),
        whole(f"{name}_holds", np.array(machine.holds)),
        whole(f"{name}_next_mode", strategy.next_mode),
        whole(f"{name}_table", strategy.table),
        compressed(f"{name}_label", strategy.labels, search),
        compressed(f"{name}_action", np.asarray(machine.choose(strategy.allowed)), search),
    ]
    if strategy.watches is not None:
        tables.append(whole(f"{name}_watches", strategy.watches.astype(int)))
    if wraps:
        tables.append(whole(f"{name}_periodic", np.array(grid.periodic, int)))
    tables += c_hybrid.tables(machine, name)
    state = "now.x" if grid.finite else "x"  # a law reads a finite state at its listed value
    apply = _LISTED_INPUT if machine.law is None else f"    {name}_law({state}, now.input, u);"
    if machine.final is not None:
        tables.append(laws.as_c(machine.final.law, f"{name}_law"))
        apply += f"\n    if (now.mode == {strategy.modes - 1}u) {name}_law(x, 0, u);"
    pieces = {
        "apply": apply,
        "about_filter": _NO_FILTER if machine.has_law else _ABOUT_FILTER,
        "declare_filter": "" if machine.has_law else _DECLARE_FILTER,
        "outside": _WRAP if wraps else _REFUSE,
        **c_hybrid.pieces(machine),
    }
    return _SOURCE.substitute(
        {**names, **{key: string.Template(text).substitute(names) for key, text in pieces.items()}},
        guarantee=_in_comment(machine.guarantee),
        states=grid.ndim,
        width=machine.channels,
        legs=machine.legs,
        cells=machine.space.size,
        labels=strategy.next_mode.shape[1],
        watched="" if strategy.watches is None else f" || {name}_watches[move]",
        last_memory=machine.memories - 1,
        no_action=machine.actions,
        tau="" if machine.tau is None else f"#define {name.upper()}_TAU {machine.tau!r}\n",
        wide=_NEEDS_WIDE_INT if machine.memories > 2**15 else "",
        math="#include <math.h>\n" if wraps or machine.has_law or grid.finite or machine.actuator else "",
        tables="\n".join(tables),
        filter="" if machine.has_law else c_filter.source(machine, name),
    )


def _in_comment(text: str) -> str:
    """Lines of a block comment that say `text`. It may come from a file, and nothing in it may become code."""
    return "\n".join(filter(None, map(_wrapped, re.split(r"(?<=[.:])\n", text))))


def _wrapped(text: str) -> str:
    """One sentence or item of a list, as lines of a comment."""
    text = "".join(sign if sign.isprintable() else f"<U+{ord(sign):04X}>" for sign in " ".join(text.split()))
    # A space parts whatever would end a comment, start one, or be a trigraph.
    text = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?[=/'()!<>-])", r"\g<0> ", text)
    # A backslash at the end of a line would join the next to it, so it is tied to what follows.
    text = re.sub(r"\\$", r"\\ .", text).replace("\\ ", "\\\0")
    indent = "  " if text.startswith("- ") else ""
    lines = textwrap.wrap(text, 97, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return "\n".join(f" * {line}" for line in lines).replace("\0", " ")
