"""A check of a MAT v5 file's structure: SciPy's reader trusts it, and crashes where it is wrong."""

import math
import struct
import zlib
from collections.abc import Iterator

_HEADER_BYTES = 128
# The types of an element.
_NUMBERS, _MATRIX, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
# The classes of a matrix: text, sparse and numeric ones, with their arrays of values; and the rest.
_ARRAYS = {4: 1, 5: 3} | dict.fromkeys(range(6, 16), 1)
_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE = 1, 2, 3, 16, 17
_COMPLEX_FLAG = 0x800


def check_structure(content: bytes) -> None:
    """Refuse a file unless its elements have known types, and fit their places."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order), (0, body))
        _require(kind == _MATRIX, "a variable is no matrix")
        _check_matrix(body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        _require(start + size <= min(end, len(data)), "an element runs past its end")
        yield kind, data[start : start + size]
        data = data[end:]


def _check_matrix(body: memoryview, order: str) -> None:
    if not body:
        return
    (_, header), *parts = _elements(body, order)
    flags, _ = struct.unpack(order + "II", header)
    matrix_class = flags & 0xFF
    if matrix_class != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[0][1]) // 4}i", parts[0][1])
        _require(len(shape) > 0 and min(shape) >= 0, "a matrix has no valid shape")
    if matrix_class in _ARRAYS:
        count = 2 + _ARRAYS[matrix_class] + bool(flags & _COMPLEX_FLAG)  # After a shape and a name.
        numbers = all(kind in _NUMBERS for kind, _ in parts)
        _require(numbers and len(parts) == count, "a matrix has the wrong parts")
        return
    members = [part for kind, part in parts if kind == _MATRIX]
    if matrix_class in (_CELL, _STRUCT, _OBJECT):
        # SciPy allocates before it reads. A struct without fields has one item and no members.
        _require(math.prod(shape) <= max(len(members), 1), f"a container claims shape {shape}")
    else:
        _require(matrix_class in (_FUNCTION, _OPAQUE), "a matrix has an unknown class")
    for member in members:
        _check_matrix(member, order)


def _require(sound: bool, fault: str) -> None:
    if not sound:
        raise ValueError(f"it is truncated or damaged ({fault})")
