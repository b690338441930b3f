"""Saving, loading and exporting machines. docs/formats.md describes each format."""

from pathlib import Path

from jaxsym import _checks
from jaxsym._files import write_atomically
from jaxsym._types import FilePath
from jaxsym.controllers.machine import Machine
from jaxsym.formats import c, container, native, scots
from jaxsym.formats.limits import FormatError
from jaxsym.shields.shield import Shield


def save(machine: Machine, path: FilePath) -> None:
    if Path(path).suffix.lower() == ".scs":
        export(machine, path, "scs")
    else:
        write_atomically(path, native.encode(machine))


def read(path: FilePath, max_bytes: int) -> Machine:
    max_bytes = _checks.count("max_bytes", max_bytes)
    with open(path, "rb") as file:
        start = file.read(4096)
        file.seek(0)
        try:
            if start.startswith(container.MAGIC):
                return native.decode(file, max_bytes)
            if scots.recognises(start):
                return scots.decode(file, max_bytes)
            if container.MAGIC.startswith(start):
                raise FormatError("it is empty or truncated. Copy or save it again.")
            raise FormatError("it is neither a jaxsym controller nor a SCOTS v0.2 one. Check the file's name.")
        except (FormatError, _checks.TooLargeError) as error:
            raise type(error)(f"Cannot load {path}: {error}") from None


def export(
    controller: Machine | Shield, path: FilePath, format: str | None = None, *, name: str = "controller"
) -> None:
    """Write a controller as C source, or for SCOTS.

    - `controller`: a `Controller`. A shield is refused, since it needs `f` at run time.
    - `path`: the file to write.
    - `format`: "c" for one file of C99 with no heap, or "scs" for SCOTS v0.2. By default the file's extension says.
    - `name`: the start of the C identifiers, as in `name_step` and `name_filter`. The file's first comment says how to
      call those.
    """
    if isinstance(controller, Shield):
        controller.save(path)  # which says why not
    format = Path(path).suffix.lower().lstrip(".") if format is None else format
    if format not in ("c", "scs"):
        raise ValueError(f"format must be 'c' or 'scs', but got {format!r}.")
    text = c.encode(controller, name) if format == "c" else scots.encode(controller)
    write_atomically(path, [text.encode()])
