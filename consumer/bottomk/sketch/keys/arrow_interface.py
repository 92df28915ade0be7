"""Reads any column through the Arrow PyCapsule interface, in place and with no Arrow library.

The structures are those of the Arrow C data interface and its C stream interface. nanoarrow 0.9
cannot stand in for them: it fails on list views, 32-bit decimals and Polars's columns of nulls.
"""

import ctypes
from collections.abc import Callable, Iterator
from ctypes import CFUNCTYPE, POINTER, byref, c_char_p, c_int, c_int64, c_void_p
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Bytes, Flags, frozen

_Release = CFUNCTYPE(None, c_void_p)
_Fill = CFUNCTYPE(c_int, c_void_p, c_void_p)
_capsule_pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _Schema(ctypes.Structure):
    _fields_ = (
        *((name, c_char_p) for name in ("format", "name")),
        ("metadata", c_void_p),
        *((name, c_int64) for name in ("flags", "n_children")),
        ("children", POINTER(c_void_p)),
        ("dictionary", c_void_p),
        ("release", _Release),
        ("private_data", c_void_p),
    )


class _Array(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("length", "null_count", "offset", "n_buffers")),
        ("n_children", c_int64),
        ("buffers", POINTER(c_void_p)),
        ("children", POINTER(c_void_p)),
        ("dictionary", c_void_p),
        ("release", _Release),
        ("private_data", c_void_p),
    )


class _Released:
    """For a structure that a stream has filled, which is then ours to release."""

    release: Any

    def __del__(self) -> None:
        if self.release:
            self.release(ctypes.addressof(self))  # type: ignore[arg-type]


class _OwnSchema(_Schema, _Released):
    pass


class _OwnArray(_Array, _Released):
    pass


class _Stream(ctypes.Structure):
    _fields_ = (
        *((name, _Fill) for name in ("get_schema", "get_next")),
        ("get_last_error", CFUNCTYPE(c_char_p, c_void_p)),
        ("release", _Release),
        ("private_data", c_void_p),
    )


class _ExportsArray(Protocol):
    def __arrow_c_array__(self) -> tuple[object, object]: ...


class _ExportsStream(Protocol):
    def __arrow_c_stream__(self) -> object: ...


ArrowColumn = _ExportsArray | _ExportsStream


class ArrowType(NamedTuple):
    """If there is a `dictionary`, then `format` is that of the indexes into it."""

    format: str
    extension: str
    dictionary: "ArrowType | None"
    children: tuple["ArrowType", ...]


class ArrowChunk(NamedTuple):
    """The slots from `start` to before `end` of an array. Its memory stays the exporter's."""

    kind: ArrowType
    array: _Array
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start

    @property
    def dictionary(self) -> "ArrowChunk":
        assert self.kind.dictionary
        return self._inner(self.kind.dictionary, self.array.dictionary)

    def child(self, index: int) -> "ArrowChunk":
        return self._inner(self.kind.children[index], self.array.children[index])

    def _inner(self, kind: ArrowType, address: int) -> "ArrowChunk":
        array = _Array.from_address(address)
        array.owner = self.array
        return _whole(kind, array)

    def part(self, start: int, end: int) -> "ArrowChunk":
        return ArrowChunk(
            self.kind, self.array, self.start + start, min(self.start + end, self.end)
        )

    def buffer(self, index: int, dtype: Any, count: int) -> NDArray[Any]:
        size = count * np.dtype(dtype).itemsize
        if not size:
            return frozen(np.empty(0, dtype))
        memory = (ctypes.c_char * size).from_address(self.array.buffers[index])
        memory.owner = self.array
        return frozen(np.frombuffer(memoryview(memory), dtype))

    def values(self, dtype: Any, index: int = 1) -> NDArray[Any]:
        return self.buffer(index, dtype, self.end)[self.start :]

    def bits(self, index: int) -> Flags:
        packed = self.buffer(index, np.uint8, (self.end + 7) // 8)[self.start // 8 :]
        return np.unpackbits(packed, bitorder="little")[self.start % 8 :][: self.size].view(bool)

    def validity(self) -> Flags | None:
        """Returns None if no slot is null."""
        return self.bits(0) if self.array.null_count and self.array.buffers[0] else None

    def addresses(self) -> NDArray[np.uintp]:
        """Those of all the buffers."""
        size = self.array.n_buffers * ctypes.sizeof(c_void_p)
        return np.frombuffer(ctypes.string_at(self.array.buffers, size), np.uintp)

    def bounded(self, offset_type: Any) -> tuple[Bytes, NDArray[Any]]:
        """The bytes of a string or binary array, and the bounds of its values in them."""
        bounds = self.buffer(1, offset_type, self.end + 1)[self.start :]
        return self.buffer(2, np.uint8, int(bounds[-1])), bounds

    def texts(self, offset_type: Any) -> Texts:
        """The values of such an array, with whatever the slot of a null holds."""
        data, bounds = self.bounded(offset_type)
        return Texts(data, bounds[:-1].astype(np.int64), bounds[1:].astype(np.int64))


def exports_arrow(source: object) -> bool:
    return any(hasattr(type(source), f"__arrow_c_{kind}__") for kind in ("array", "stream"))


def open_column(source: Any) -> tuple[ArrowType, Iterator[ArrowChunk]]:
    """Returns the column's type and its chunks. A chunk's memory lives as long as its buffers."""
    if hasattr(type(source), "__arrow_c_array__"):
        schema, array = source.__arrow_c_array__()
        kind = _type_at(_capsule_pointer(schema, b"arrow_schema"))
        return kind, _only_chunk(kind, array)
    capsule = source.__arrow_c_stream__()
    stream = _Stream.from_address(_capsule_pointer(capsule, b"arrow_array_stream"))
    schema = _filled(_OwnSchema(), stream, stream.get_schema)
    kind = _type_at(ctypes.addressof(schema))
    return kind, _chunks(kind, stream, capsule)


def _whole(kind: ArrowType, array: _Array) -> ArrowChunk:
    return ArrowChunk(kind, array, array.offset, array.offset + array.length)


def _only_chunk(kind: ArrowType, capsule: object) -> Iterator[ArrowChunk]:
    array = _Array.from_address(_capsule_pointer(capsule, b"arrow_array"))
    array.owner = capsule
    yield _whole(kind, array)


def _chunks(kind: ArrowType, stream: _Stream, _owner: object) -> Iterator[ArrowChunk]:
    while (array := _filled(_OwnArray(), stream, stream.get_next)).release:
        yield _whole(kind, array)


def _filled(struct: Any, stream: _Stream, fill: Callable[..., int]) -> Any:
    if code := fill(byref(stream), byref(struct)):
        cause = (stream.get_last_error(byref(stream)) or b"").decode(errors="replace")
        raise OSError(code, f"the Arrow column cannot be read: {cause}")
    return struct


def _type_at(address: int) -> ArrowType:
    schema = _Schema.from_address(address)
    extension = _metadata(schema.metadata).get(b"ARROW:extension:name", b"")
    dictionary = _type_at(schema.dictionary) if schema.dictionary else None
    children = tuple(_type_at(schema.children[at]) for at in range(schema.n_children))
    return ArrowType(schema.format.decode(), extension.decode(), dictionary, children)


def _metadata(address: int | None) -> dict[bytes, bytes]:
    """It is a count of pairs, and then each name and value behind its length."""
    if not address:
        return {}
    texts, at = [], address + 4
    for _ in range(2 * ctypes.c_int32.from_address(address).value):
        texts.append(ctypes.string_at(at + 4, ctypes.c_int32.from_address(at).value))
        at += 4 + len(texts[-1])
    return dict(zip(texts[::2], texts[1::2], strict=True))
