"""What the followed functions that are running now could notice, as read from their bytecode."""

import dis
import inspect
import traceback
import types
from collections.abc import Iterator

FOLLOWED = "__followed__"  # marks the globals of a function that is followed


def may_be_caught() -> bool:
    """Whether one of the followed functions that are running now has a `try` or a `with`."""
    return any(_has(code, "PUSH_EXC_INFO") for code in _running())


def as_truth(test: object) -> object:
    """A test that gives Python's own True or False. It is decided where `is` or `match` would see a stand-in."""
    asks = (_has(code, "IS_OP") and bool in map(type, code.co_consts) for code in _running())
    return bool(test) if any(asks) else test


def _running() -> Iterator[types.CodeType]:
    return (frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe()) if FOLLOWED in frame.f_globals)


def _has(code: types.CodeType, operation: str) -> bool:
    return dis.opmap[operation] in code.co_code[::2]
