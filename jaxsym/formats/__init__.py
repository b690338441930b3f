"""Saving, loading and exporting controllers. docs/formats.md describes each format."""

import os
from pathlib import Path

from jaxsym import _checks
from jaxsym._files import write_atomically
from jaxsym.control.controller import Controller
from jaxsym.formats import c, native, scots
from jaxsym.formats.limits import SIZE_LIMIT, FormatError

PathLike = str | os.PathLike[str]


def save(controller: Controller, path: PathLike) -> None:
    if Path(path).suffix.lower() == ".scs":
        export(controller, path, "scs")
    else:
        write_atomically(path, native.encode(controller))


def load(path: PathLike, *, max_bytes: int = SIZE_LIMIT) -> Controller:
    """Read a jaxsym file or a SCOTS v0.2 controller, unless its tables would take more than `max_bytes`."""
    max_bytes = _checks.count("max_bytes", max_bytes)
    with open(path, "rb") as file:
        start = file.read(4096)
        file.seek(0)
        try:
            if start.startswith(native.MAGIC):
                return native.decode(file, max_bytes)
            if scots.recognises(start):
                return scots.decode(file, max_bytes)
            if native.MAGIC.startswith(start):
                raise FormatError("it is empty or truncated. Copy or save it again.")
            raise FormatError("it is neither a jaxsym controller nor a SCOTS v0.2 one. Check the file's name.")
        except (FormatError, _checks.TooLargeError) as error:
            raise type(error)(f"Cannot load {path}: {error}") from None


def export(controller: Controller, path: PathLike, format: str | None = None, *, name: str = "controller") -> None:
    """Write C99 source ("c"), whose identifiers start with `name`, or a SCOTS v0.2 controller ("scs").

    By default the file's extension gives the format.
    """
    format = Path(path).suffix.lower().lstrip(".") if format is None else format
    if format not in ("c", "scs"):
        raise ValueError(f"format must be 'c' or 'scs', but got {format!r}.")
    write_atomically(
        path, [(c.encode(controller, name) if format == "c" else scots.encode(controller)).encode("ascii")]
    )


Controller._writer = save
