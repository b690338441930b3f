"""jaxsym's own file: a preamble, a JSON header, the tables in one zlib stream, and its CRC-32."""

import dataclasses
import json
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from jaxsym import _checks
from jaxsym.control.controller import KINDS, Controller
from jaxsym.formats.limits import FormatError, check_size
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.quantizer import LogQuantizer

MAGIC = b"\x89JAXSYM\n"
VERSION = 1
_PREAMBLE = struct.Struct("<8sIII")  # magic, version, the header's length and its CRC-32
_LONGEST_HEADER = 2**20
_AGAIN = "Copy or save it again."


def encode(controller: Controller) -> Iterator[bytes]:
    axes = [
        {
            "cells": axis.cells,
            "periodic": axis.periodic,
            "center": axis.center,
            "quantizer": axis.quantizer and dataclasses.asdict(axis.quantizer),
        }
        for axis in controller.grid.axes
    ]
    fields = {name: getattr(controller, name) for name in ("kind", "tau", "guarantee", "diagnosis", "legs")}
    header = {**fields, "axes": axes, "inputs": controller.inputs.shape}
    text = json.dumps(header).encode()
    yield _PREAMBLE.pack(MAGIC, VERSION, len(text), zlib.crc32(text)) + text
    tables = [
        *controller.grid.edges,
        controller.inputs,
        controller._steps,
        controller._allowed,
        controller._targets,
    ]
    stream = zlib.compressobj()
    parts = [stream.compress(np.ascontiguousarray(t, dtype).data) for t, (dtype, _) in zip(tables, _layout(header))]
    packed = b"".join([*parts, stream.flush()])
    yield packed + struct.pack("<I", zlib.crc32(packed))  # zlib's own checksum is weak on such regular data


def _layout(header: Any) -> list[tuple[str, tuple[int, ...]]]:
    shape = [axis["cells"] for axis in header["axes"]]
    (count, width), by_leg = header["inputs"], (header["legs"], *shape)
    if not shape or not all(type(size) is int and size > 0 for size in (*by_leg, count, width)):
        raise ValueError("a size is not a positive whole number")
    edges = [("<f8", (size + 1,)) for size in shape]
    return [
        *edges,
        ("<f8", (count, width)),
        ("<i4", by_leg),
        ("u1", (*by_leg, -(-count // 8))),
        ("u1", by_leg),
    ]


def decode(file: BinaryIO, max_bytes: int) -> Controller:
    _, version, length, checksum = _PREAMBLE.unpack(_read(file, _PREAMBLE.size))
    if version > VERSION:
        raise FormatError(f"it has format version {version}, newer than this jaxsym reads ({VERSION}). Upgrade jaxsym.")
    if version < 1 or length > _LONGEST_HEADER or zlib.crc32(text := _read(file, length)) != checksum:
        raise FormatError(f"its header is corrupt. {_AGAIN}")
    try:
        header = json.loads(text)
        layout = _layout(header)
        sizes = [np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in layout]
        check_size(sum(sizes), max_bytes)
        payload, starts = _inflate(file, sum(sizes)), np.cumsum([0, *sizes])
        tables = [
            np.frombuffer(payload[a:b], dtype).reshape(shape)
            for (dtype, shape), a, b in zip(layout, starts, starts[1:])
        ]
        return _assemble(header, tables)
    except (FormatError, _checks.TooLargeError):
        raise
    except (ValueError, KeyError, TypeError, RecursionError, zlib.error) as error:
        raise FormatError(f"it is corrupt ({error}). {_AGAIN}") from None


def _read(file: BinaryIO, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise FormatError(f"it is truncated. {_AGAIN}")
    return data


def _inflate(file: BinaryIO, size: int) -> memoryview:
    stream, payload, checksum = zlib.decompressobj(), bytearray(), 0
    while not stream.eof and len(payload) <= size:
        chunk = file.read(2**16)
        if not chunk:
            raise FormatError(f"it is truncated. {_AGAIN}")
        payload += stream.decompress(chunk, size + 1 - len(payload))
        checksum = zlib.crc32(chunk[: len(chunk) - len(stream.unused_data)], checksum)
    if len(payload) != size:
        raise ValueError("its tables have another size than its header says")
    if stream.unused_data + file.read(5) != struct.pack("<I", checksum):
        raise ValueError("its end is missing, or its checksum is wrong")
    return memoryview(payload)


def _assemble(header: Any, tables: list[np.ndarray]) -> Controller:
    *edges, inputs, steps, allowed, targets = tables
    axes = []
    for entry, values in zip(header["axes"], edges):
        axes.append(Axis(values, entry["periodic"], entry["center"]))
        axes[-1].quantizer = entry["quantizer"] and LogQuantizer(**entry["quantizer"])
    kind, guarantee, diagnosis, tau = (header[name] for name in ("kind", "guarantee", "diagnosis", "tau"))
    if kind not in KINDS or not isinstance(guarantee, str) or not isinstance(diagnosis, str | None):
        raise ValueError("its kind or guarantee is not valid")
    spare = allowed[..., -1] >> (len(inputs) % 8) if len(inputs) % 8 else np.zeros(1)
    if (
        spare.any()
        or targets.max() > 1
        or steps.min() < -1
        or ((steps >= 0) != allowed.any(axis=-1))[targets == 0].any()
    ):
        raise ValueError("its tables contradict each other")
    tau = None if tau is None else _checks.positive("tau", tau)
    return Controller(
        Grid(axes),
        _checks.input_table(inputs),
        tau,
        kind,
        guarantee,
        diagnosis,
        steps,
        allowed,
        targets.view(bool),
    )
