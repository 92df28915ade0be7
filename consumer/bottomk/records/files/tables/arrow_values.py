"""Converts Arrow's types to the values that JSON would hold for the same keys."""

from typing import Any
from uuid import UUID

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from bottomk.json_bytes import json_bytes
from bottomk.records.batch import Arrays, Column
from bottomk.records.fields.documents import values_at
from bottomk.records.fields.json_text import EXACT_FLOATS
from bottomk.records.files.tables.json_values import json_text
from bottomk.records.paths import ROOT, FieldPath, Index
from bottomk.sketch.keys.arrow_interface import open_column
from bottomk.sketch.keys.arrow_texts import texts_of
from bottomk.sketch.texts import Texts, canonical_text

_VIEWS = pa.string_view(), pa.binary_view()


def column_of(array: Any, path: FieldPath) -> Column:
    """Returns the values at a dotted path inside an array, or those of the array itself."""
    while pa.types.is_struct(array.type) and _is_member(path, array.type.names):
        array, path = pc.struct_field(array, [path.first]), path.rest
    if pa.types.is_dictionary(array.type) and len(array.dictionary) and not path:
        texts = column_of(array.dictionary, ROOT).texts.take(array.indices.fill_null(0).to_numpy())
        return Column(_without_nulls(texts, array))
    if not path and (scalars := _texts_of(array)):
        return Column(scalars)
    if not path and _is_list(array.type) and (items := _texts_of(array.flatten())):
        rows = np.flatnonzero(array.is_valid().to_numpy(zero_copy_only=False))
        sizes = pc.list_value_length(array).drop_null().to_numpy().astype(np.int64)
        return Column(Texts.empty(len(array)), Arrays(rows, sizes, items) if rows.size else None)
    values = _plain(array).to_pylist(maps_as_pydicts="lossy")
    return Column.of_values(values_at(values, path))


def _is_member(path: FieldPath, names: list[str]) -> bool:
    # A member may be called "ips[0]".
    return path.first in names and not isinstance(path.rest.first, Index)


def _is_list(kind: Any) -> bool:
    return pa.types.is_nested(kind) and hasattr(kind, "value_type") and not pa.types.is_map(kind)


def _texts_of(array: Any) -> Texts | None:
    """The canonical texts of scalars, or None if that takes a Python object for each."""
    if pa.types.is_nested(array.type):
        return None
    if not len(array):
        return Texts.empty(0)
    return _in_place(array) or _in_place(_plain(array))


def _in_place(array: Any) -> Texts | None:
    kind, (chunk,) = open_column(array.cast(pa.large_binary()) if array.type in _VIEWS else array)
    return texts_of(kind, chunk)


def objects_of(batch: Any) -> Column:
    rows = _plain(batch.to_struct_array()).to_pylist(maps_as_pydicts="lossy")
    options = orjson.OPT_NON_STR_KEYS
    return Column(Texts.pack([json_bytes(row, default=json_text, option=options) for row in rows]))


def _without_nulls(texts: Texts, array: Any) -> Texts:
    nulls = array.is_null().to_numpy(zero_copy_only=False)
    return Texts(texts.data, texts.starts, np.where(nulls, texts.starts, texts.ends))


def _plain(array: Any) -> Any:
    """Replaces every type in the array that Python or JSON would round or cannot hold."""
    kind, types = array.type, pa.types
    if kind == pa.uuid():
        ids = array.storage.to_pylist()
        return pa.array([each and str(UUID(bytes=each)) for each in ids], pa.string())
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(array.storage)
    if types.is_dictionary(kind):
        return _plain(array.dictionary_decode())
    if types.is_timestamp(kind):
        return _iso(array.cast(pa.timestamp(kind.unit)), "+00:00" if kind.tz else "")
    if types.is_time(kind):
        return _iso(array, "")
    if types.is_date(kind):
        return array.cast(pa.string())
    if types.is_duration(kind):
        return array.cast(pa.int64())
    if types.is_floating(kind):
        return _floats(array)
    if types.is_struct(kind):
        children = [_plain(child) for child in array.flatten()]
        return pa.StructArray.from_arrays(children, kind.names, mask=array.is_null())
    if types.is_map(kind):
        offsets = pa.array(array.offsets.to_numpy(), mask=_null_offsets(array))
        return pa.MapArray.from_arrays(offsets, _plain(array.keys), _plain(array.items))
    if types.is_nested(kind):
        sizes = pc.list_value_length(array).fill_null(0).to_numpy()
        offsets = pa.array(np.append(0, np.cumsum(sizes)), mask=_null_offsets(array))
        return pa.LargeListArray.from_arrays(offsets, _plain(array.flatten()))
    return array


def _null_offsets(array: Any) -> Any:
    return np.append(array.is_null().to_numpy(zero_copy_only=False), False)


def _iso(array: Any, zone: str) -> Any:
    """Spells times as Python's `isoformat` does, and to the nanosecond if need be."""
    texts = pc.replace_substring(array.cast(pa.string()), " ", "T")
    for pattern, replacement in (r"\.0+$", ""), (r"(\.\d{6})000$", r"\1"), (r"\.\d{3}$", r"\0000"):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return pc.binary_join_element_wise(texts, zone, "")


def _floats(array: Any) -> Any:
    wide = array.cast(pa.float64())
    if array.type == pa.float32():
        # The nearest float32 to 0.1 is the key 0.1, not 0.10000000149.
        shortest = array.cast(pa.string()).cast(pa.float64())
        wide = pc.if_else(pc.equal(pc.floor(wide), wide), wide, shortest)
    if pc.any(pc.greater_equal(pc.abs(wide), EXACT_FLOATS)).as_py():
        return pa.array([canonical_text(each).decode() for each in wide.to_pylist()], pa.string())
    return wide
