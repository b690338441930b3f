"""Small helpers with an `if`, such as a saturation, whose ways are joined as soon as they return.

Ten calls of one then take 30 runs, and not 3 ** 10. That is right only if a helper changes nothing outside itself. So
it must be given numbers alone, and must be able to reach only numbers, NumPy, `math` and other such helpers.
"""

import builtins
import dis
import functools
import inspect
import math
import types
from collections.abc import Callable

import numpy as np

from jaxsym.following.record import Entries, dtype_of
from jaxsym.following.values import Kind, entries_of, has_unknown, is_number, kind_of, wrap
from jaxsym.following.ways import Ways, current

_HARMLESS = (np, math, abs, min, max, float, int, round, pow, sum, range)
_REACHING_OUT = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "DELETE_", "IMPORT_", "MAKE_FUNCTION", "YIELD")


def explored_alone(original: types.FunctionType, made: types.FunctionType) -> Callable[..., object]:
    """`made`, the copy of `original`, with a search of its own where that is right."""
    if not _summary(original.__code__)[0] or not _keeps_to_itself(original, ()):
        return made

    @functools.wraps(made)
    def helper(*args: object, **named: object) -> object:
        given = [*args, *named.values()]
        if not has_unknown(given) or not all(map(is_number, given)):
            return made(*args, **named)
        kinds: list[Kind] = []

        def run() -> Entries:
            result = made(*args, **named)
            if not is_number(result):
                raise ValueError("Only numbers are joined here.")
            kinds.append(kind_of(result))
            return entries_of(result)

        ways = Ways(current().record, current().moment())
        outcome = ways.explore(run)
        # A truth value or a whole number is likely to be tested next, and that test should guard its own branch.
        if ways.errors or outcome is None or dtype_of(outcome.values).kind != "f":
            return made(*args, **named)
        return wrap(outcome.values, max(kinds))

    return helper


def _keeps_to_itself(thing: object, callers: tuple[object, ...]) -> bool:
    if thing is None or isinstance(thing, float | int | str | np.generic | np.ufunc):
        return True
    if any(thing is harmless for harmless in _HARMLESS) or inspect.isbuiltin(thing) and thing.__self__ is math:
        return True
    if not isinstance(thing, types.FunctionType) or thing in callers or vars(thing):
        return False
    _, names = _summary(thing.__code__)
    cells = thing.__closure__ or ()
    if names is None or any(cell == types.CellType() for cell in cells):
        return False
    reached = [thing.__globals__.get(name, getattr(builtins, name, None)) for name in names]
    reached += [*(cell.cell_contents for cell in cells), *(thing.__defaults__ or ())]
    reached += (thing.__kwdefaults__ or {}).values()
    return all(_keeps_to_itself(other, (*callers, thing)) for other in reached)


@functools.lru_cache(maxsize=1024)
def _summary(code: types.CodeType) -> tuple[bool, frozenset[str] | None]:
    """Whether the code has an `if`; and the globals that it reads, unless it may change something outside."""
    instructions = list(dis.get_instructions(code))
    names = frozenset(one.argval for one in instructions if one.opname == "LOAD_GLOBAL")
    reaches_out = any(one.opname.startswith(_REACHING_OUT) for one in instructions)
    return any("_IF_" in one.opname for one in instructions), None if reaches_out else names
