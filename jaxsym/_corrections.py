"""The user's own line, rewritten without one of the usual first mistakes. Each function gives "" if it cannot."""

import ast
import inspect
import linecache
import re
import textwrap
from traceback import FrameSummary


def shown(code: str, example: str = "") -> str:
    """The end of a message: the corrected code, or an example where there is no source to correct."""
    if not (code or example):
        return ""
    return f" {'Write' if code else 'For example'}:\n\n{textwrap.indent(code or example, '    ')}"


def with_at(frame: FrameSummary) -> str:
    """For an assignment to an entry of a JAX array."""
    statement = _statement(frame)
    target: ast.expr
    if isinstance(statement, ast.AugAssign):
        target, value = statement.target, ast.unparse(ast.BinOp(statement.target, statement.op, statement.value))
    elif isinstance(statement, ast.Assign) and len(statement.targets) == 1:
        target, value = statement.targets[0], ast.unparse(statement.value)
    else:
        return ""
    if not isinstance(target, ast.Subscript):
        return ""
    name = ast.unparse(target.value)
    return f"{name} = {name}.at[{ast.unparse(target.slice)}].set({value})"


def without_argument(function: object, name: str) -> str:
    """The line that defines the function."""
    code = getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None
    lines = linecache.getlines(code.co_filename)[code.co_firstlineno - 1 :] if code else []
    text = next((line.strip() for line in lines if not line.strip().startswith("@")), "")
    corrected, count = re.subn(rf"((?:def \w+\(|lambda )(?:[^()]*?, *)??){name}(?:: *[\w.]+)?, *", r"\1", text, count=1)
    return corrected if count else ""


def with_corners(frame: FrameSummary, lo: list[float], hi: list[float]) -> str:
    """For a `Box` given as one range per axis. The user's own expressions are kept where the ranges are written out."""
    corners = [repr(corner).replace("inf", "np.inf") for corner in (lo, hi)]
    statement = _statement(frame)
    for call in ast.walk(statement) if statement and not hasattr(statement, "body") else ():
        if isinstance(call, ast.Call) and (call.lineno, call.col_offset) == (frame.lineno, frame.colno):
            if statement is None or not ast.unparse(call.func).endswith("Box"):
                break
            ranges = getattr(call.args[0], "elts", []) if len(call.args) == 1 else call.args
            pairs = [getattr(entry, "elts", []) for entry in ranges]
            if pairs and all(len(pair) == 2 for pair in pairs):
                corners = [f"[{', '.join(map(ast.unparse, corner))}]" for corner in zip(*pairs)]
            call.args, call.keywords = [ast.parse(corner, mode="eval").body for corner in corners], []
            return ast.unparse(statement)
    return f"Box({', '.join(corners)})"


def _tree(frame: FrameSummary) -> ast.Module:
    try:
        return ast.parse("".join(linecache.getlines(frame.filename)))
    except SyntaxError:
        return ast.parse("")


def _statement(frame: FrameSummary) -> ast.stmt | None:
    """The innermost statement that runs at the frame's place."""
    tree, place = _tree(frame), (frame.lineno or 0, frame.colno or 0)
    around = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.stmt)
        and (node.lineno, node.col_offset) <= place < (node.end_lineno, node.end_col_offset)
    ]
    return around[-1] if around else None
