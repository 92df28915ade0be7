"""Columns and JSON rows from pyarrow's arrays. `sketch.keys.arrow` says what a scalar's text is."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from bottomk.json_bytes import json_bytes
from bottomk.records.batch import Arrays, Column
from bottomk.records.fields.documents import values_at
from bottomk.records.fields.json_text import EXACT_FLOATS, json_text
from bottomk.records.paths import FieldPath, Index
from bottomk.sketch.keys.arrow import texts_of
from bottomk.sketch.keys.arrow_interface import open_column
from bottomk.sketch.texts import Texts, canonical_text

_VIEWS = pa.string_view(), pa.binary_view()
_BINARIES = pa.binary(), pa.large_binary(), pa.binary_view(), pa.binary(4), pa.binary(16)
# Nanoseconds reach only from 1677 to 2262.
_MAX_EXACT_US = 2**63 // 1000


def column_of(array: Any, path: FieldPath) -> Column:
    """Returns the values at a path inside an array."""
    # A member may be called "ips[0]", so the step before an index is left to `values_at`.
    while pa.types.is_struct(array.type) and path.first in array.type.names:
        if isinstance(path.rest.first, Index):
            break
        array, path = pc.struct_field(array, [path.first]), path.rest
    is_binary = getattr(array.type, "value_type", array.type) in _BINARIES
    if path.starts_below_parents:
        return Column(Texts.empty(len(array)))
    if not path and (scalars := _texts_of(array)):
        return Column(scalars, is_binary=is_binary)
    if not path and _is_list(array.type) and (items := _texts_of(array.flatten())):
        rows = np.flatnonzero(array.is_valid().to_numpy(zero_copy_only=False))
        sizes = pc.list_value_length(array).drop_null().to_numpy().astype(np.int64)
        arrays = Arrays(rows, sizes, items) if rows.size else None
        return Column(Texts.empty(len(array)), arrays, is_binary=is_binary)
    return Column.of_values(values_at(_python_values(array), path))


def objects_of(batch: Any) -> Texts:
    rows, options = _python_values(batch.to_struct_array()), orjson.OPT_NON_STR_KEYS
    return Texts.pack([json_bytes(row, default=json_text, option=options) for row in rows])


def with_times(column: Column, times: Column) -> Column:
    if column.elements and times.elements:
        inner = with_times(column.elements.column, times.elements.column)
        return replace(column, elements=column.elements._replace(column=inner))
    return replace(column, times=times.texts)


def whole_int96(in_ns: Any, in_us: Any, zone: str | None) -> Any:
    """An array with INT96 times in it, from one reading that overflows and one that rounds."""
    rounded: list[Any] = []

    def noted(leaf: Any) -> Any:
        rounded.append(leaf)
        return leaf

    def exact(leaf: Any) -> Any:
        if (other := rounded.pop(0)).type == leaf.type:
            return leaf
        leaf, other = (each.cast(pa.timestamp(each.type.unit, zone)) for each in (leaf, other))
        fits = pc.less(pc.abs(other.cast(pa.int64())), _MAX_EXACT_US)
        return leaf if not fits.false_count else pc.if_else(fits, _plain(leaf), _plain(other))

    _with_leaves(in_us, noted)
    return _with_leaves(in_ns, exact)


def _is_list(kind: Any) -> bool:
    return pa.types.is_nested(kind) and hasattr(kind, "value_type") and not pa.types.is_map(kind)


def _texts_of(array: Any) -> Texts | None:
    """The canonical texts of scalars, or None if that takes a Python object for each."""
    if pa.types.is_nested(array.type):
        return None
    return _in_place(array) or _in_place(_with_leaves(array, _plain))


def _in_place(array: Any) -> Texts | None:
    if not len(array):
        return Texts.empty(0)
    _, (chunk,) = open_column(array.cast(pa.large_binary()) if array.type in _VIEWS else array)
    return texts_of(chunk)


def _python_values(array: Any) -> Any:
    return _with_leaves(array, _plain).to_pylist(maps_as_pydicts="lossy")


def _with_leaves(array: Any, change: Callable[[Any], Any]) -> Any:
    """The same structs, maps and lists, around changed arrays of scalars."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType) and kind != pa.uuid():
        return _with_leaves(array.storage, change)
    if pa.types.is_dictionary(kind):
        # Polars' categories are views, which Arrow cannot take from.
        is_view = kind.value_type == pa.string_view()
        values = array.dictionary.cast(pa.large_string()) if is_view else array.dictionary
        return _with_leaves(values.take(array.indices), change)
    if not pa.types.is_nested(kind):
        return change(array)
    if pa.types.is_struct(kind):
        children = [_with_leaves(child, change) for child in array.flatten()]
        return pa.StructArray.from_arrays(children, kind.names, mask=array.is_null())
    nulls = np.append(array.is_null().to_numpy(zero_copy_only=False), False)
    if pa.types.is_map(kind):
        keys, items = (_with_leaves(each, change) for each in (array.keys, array.items))
        return pa.MapArray.from_arrays(pa.array(array.offsets.to_numpy(), mask=nulls), keys, items)
    offsets = np.append(0, np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy()))
    items = _with_leaves(array.flatten(), change)
    return pa.LargeListArray.from_arrays(pa.array(offsets, mask=nulls), items)


def _plain(array: Any) -> Any:
    """Scalars in a type that neither Python nor JSON would round."""
    kind = array.type
    if pa.types.is_duration(kind):
        return array.cast(pa.int64())
    if pa.types.is_floating(kind):
        return _floats(array)
    if not (kind == pa.uuid() or pa.types.is_temporal(kind)):
        return array
    if (texts := _in_place(array)) is None:
        return _far_times(array)
    data, _, ends = texts.packed()
    offsets, bytes_ = pa.py_buffer(np.append(0, ends)), pa.py_buffer(data)
    return pc.if_else(
        array.is_valid(), pa.LargeStringArray.from_buffers(len(array), offsets, bytes_), None
    )


def _far_times(array: Any) -> Any:
    """Times of which some lie outside the years 1 to 9999. Saved sketches hold these spellings."""
    is_zoned = bool(getattr(array.type, "tz", None))
    texts = (array.cast(pa.timestamp(array.type.unit)) if is_zoned else array).cast(pa.string())
    if pa.types.is_date(array.type):
        return texts
    texts = pc.replace_substring(texts, " ", "T")
    for pattern, replacement in (r"\.0+$", ""), (r"(\.\d{6})000$", r"\1"), (r"\.\d{3}$", r"\0000"):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return pc.binary_join_element_wise(texts, "+00:00" * is_zoned, "")


def _floats(array: Any) -> Any:
    wide = array.cast(pa.float64())
    if array.type == pa.float32():
        # The nearest float32 to 0.1 is the key 0.1, not 0.10000000149.
        shortest = array.cast(pa.string()).cast(pa.float64())
        wide = pc.if_else(pc.equal(pc.floor(wide), wide), wide, shortest)
    if pc.any(pc.greater_equal(pc.abs(wide), EXACT_FLOATS)).as_py():
        return pa.array([canonical_text(each).decode() for each in wide.to_pylist()], pa.string())
    return wide
