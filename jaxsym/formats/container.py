"""The frame of jaxsym's own files: a preamble, a JSON header, tables in one zlib stream, and its CRC-32."""

import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from jaxsym._types import Shape
from jaxsym.formats.limits import FormatError, check_size

MAGIC = b"\x89JAXSYM\n"
AGAIN = "Copy or save it again."
_PREAMBLE = struct.Struct("<8sIII")  # magic, version, the header's length and its CRC-32
_LONGEST_HEADER = 2**25  # holds the largest law

Header: TypeAlias = dict[str, Any]
Contents: TypeAlias = Mapping[str, tuple[str, Shape]]  # each table's type and shape, in the file's order


def write(version: int, header: Header, tables: Iterable[np.ndarray]) -> Iterator[bytes]:
    text = json.dumps(header).encode()
    yield _PREAMBLE.pack(MAGIC, version, len(text), zlib.crc32(text)) + text
    stream = zlib.compressobj()
    packed = b"".join([*(stream.compress(table.data) for table in tables), stream.flush()])
    yield packed + struct.pack("<I", zlib.crc32(packed))  # zlib's own checksum is weak on such regular data


def read_header(file: BinaryIO, newest: int) -> tuple[int, Header]:
    _, version, length, checksum = _PREAMBLE.unpack(_read(file, _PREAMBLE.size))
    if version > newest:
        raise FormatError(f"it has format version {version}, newer than this jaxsym reads ({newest}). Upgrade jaxsym.")
    if version < 1 or length > _LONGEST_HEADER or zlib.crc32(text := _read(file, length)) != checksum:
        raise FormatError(f"its header is corrupt. {AGAIN}")
    return version, json.loads(text)


def read_tables(file: BinaryIO, contents: Contents, max_bytes: int) -> dict[str, np.ndarray]:
    if not all(type(size) is int and size > 0 for _, shape in contents.values() for size in shape):
        raise ValueError("a size is not a positive whole number")
    sizes = [np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in contents.values()]
    check_size(sum(sizes), max_bytes)
    payload, starts = _inflate(file, sum(sizes)), np.cumsum([0, *sizes])
    return {
        name: np.require(np.frombuffer(payload[start:stop], dtype).reshape(shape), requirements="A")
        for (name, (dtype, shape)), start, stop in zip(contents.items(), starts, starts[1:])
    }


def _read(file: BinaryIO, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise FormatError(f"it is truncated. {AGAIN}")
    return data


def _inflate(file: BinaryIO, size: int) -> memoryview:
    stream, payload, checksum = zlib.decompressobj(), bytearray(), 0
    while not stream.eof and len(payload) <= size:
        chunk = file.read(2**16)
        if not chunk:
            raise FormatError(f"it is truncated. {AGAIN}")
        payload += stream.decompress(chunk, size + 1 - len(payload))
        checksum = zlib.crc32(chunk[: len(chunk) - len(stream.unused_data)], checksum)
    if len(payload) != size:
        raise ValueError("its tables have another size than its header says")
    if stream.unused_data + file.read(5) != struct.pack("<I", checksum):
        raise ValueError("its end is missing, or its checksum is wrong")
    return memoryview(payload)
