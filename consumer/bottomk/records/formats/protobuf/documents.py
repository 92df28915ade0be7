"""Turns a Protobuf message into a document, converting only the fields that are wanted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from confluent_kafka.schema_registry.confluent import meta_pb2
from google.protobuf.descriptor import FieldDescriptor

from bottomk.records.formats import logical_types
from bottomk.sketch.texts import canonical_text

Convert = Callable[[Any], Any]

TIMESTAMP, DECIMAL = "google.protobuf.Timestamp", "confluent.type.Decimal"
WRAPPERS = [
    f"google.protobuf.{kind}Value"
    for kind in ("Bool", "Bytes", "Double", "Float", "Int32", "Int64", "String", "UInt32", "UInt64")
]
_OUTLINE_DEPTH = 2


def _unchanged(value: Any) -> Any:
    return value


def _json_value(value: Any) -> Any:
    kind = value.WhichOneof("kind")
    if kind in (None, "null_value"):
        return None
    inner = getattr(value, kind)
    if kind == "struct_value":
        return _json_object(inner)
    return _json_array(inner) if kind == "list_value" else inner


def _json_object(struct: Any) -> dict[str, Any]:
    return {name: _json_value(value) for name, value in struct.fields.items()}


def _json_array(array: Any) -> list[Any]:
    return list(map(_json_value, array.values))


def _timestamp(time: Any, exact: bool = True) -> str | int:
    return logical_types.NANOSECONDS.text(time.seconds * 10**9 + time.nanos, exact)


_WELL_KNOWN: dict[str, Convert] = {
    **dict.fromkeys(WRAPPERS, lambda wrapper: wrapper.value),
    TIMESTAMP: _timestamp,
    "google.protobuf.Value": _json_value,
    "google.protobuf.Struct": _json_object,
    "google.protobuf.ListValue": _json_array,
    "google.protobuf.FloatValue": lambda wrapper: np.float32(wrapper.value),
    "google.type.Date": lambda date: f"{date.year:04}-{date.month:02}-{date.day:02}",
    DECIMAL: lambda number: logical_types.decimal(number.value, number.scale),
}


class Converters:
    """Makes the function that converts each type. `legacy` has no nanoseconds and no defaults."""

    def __init__(self, names: frozenset[str], legacy: bool) -> None:
        self._names, self._legacy = names, legacy
        self._known = _WELL_KNOWN | {TIMESTAMP: partial(_timestamp, exact=not legacy)}

    def of_message(self, descriptor: Any) -> Convert:
        if descriptor.full_name in self._known:
            return self._known[descriptor.full_name]
        if _is_variable_scale_decimal(descriptor):
            return lambda number: logical_types.typed_number(
                {"scale": number.scale, "value": number.value}, number.value
            )
        outline = _outline(descriptor, _OUTLINE_DEPTH)
        wanted: list[tuple[str, bool, Convert]] = []

        def convert(message: Any) -> dict[str, Any]:
            document = dict(outline or {})
            for name, may_be_unset, convert_field in wanted:
                unset = may_be_unset and not message.HasField(name)
                document[name] = None if unset else convert_field(getattr(message, name))
            return document

        # Known before its fields are, since one of them may be of this very type.
        self._known[descriptor.full_name] = convert
        for field in descriptor.fields:
            if field.name in self._names:
                of_field = self._of_repeated if field.is_repeated else self.of_single
                may_be_unset = field.has_presence and (self._legacy or not has_default(field))
                wanted.append((field.name, may_be_unset, of_field(field)))
        return convert

    def _of_repeated(self, field: Any) -> Convert:
        if is_map(field):
            of_value = self.of_single(field.message_type.fields_by_name["value"])
            return lambda entries: {
                canonical_text(key).decode(): of_value(value) for key, value in entries.items()
            }
        of_item = self.of_single(field)
        return lambda items: list(map(of_item, items))

    def of_single(self, field: Any) -> Convert:
        convert = self._of_type(field)
        if time := logical_types.CONNECT_TIMES.get(connect_name(field)):
            return lambda value: time.typed(convert(value))
        return convert

    def _of_type(self, field: Any) -> Convert:
        if field.message_type is not None:
            return self.of_message(field.message_type)
        if field.enum_type is not None:
            names = symbols(field)
            return lambda number: names.get(number, number)
        # Widened to a double, 0.1 would be spelled 0.10000000149011612.
        return np.float32 if field.type == FieldDescriptor.TYPE_FLOAT else _unchanged


def symbols(field: Any) -> dict[int, str]:
    """Of several names for one number of an enum, the first is the usual one."""
    return {value.number: value.name for value in reversed(list(field.enum_type.values))}


def is_converted_whole(descriptor: Any) -> bool:
    return descriptor.full_name in _WELL_KNOWN or _is_variable_scale_decimal(descriptor)


def _is_variable_scale_decimal(descriptor: Any) -> bool:
    """Kafka Connect's converter keeps only the last part of a struct's name."""
    fields = {field.name: field.type for field in descriptor.fields if not field.is_repeated}
    return bool(descriptor.name == "VariableScaleDecimal") and fields == {
        "scale": FieldDescriptor.TYPE_INT32,
        "value": FieldDescriptor.TYPE_BYTES,
    }


def has_default(field: Any) -> bool:
    """Whether proto2 declares a value for an unset field. An unset member of a oneof has none."""
    return bool(field.has_default_value) and field.containing_oneof is None


def field_meta(field: Any) -> Any:
    return field.GetOptions().Extensions[meta_pb2.DESCRIPTOR.extensions_by_name["field_meta"]]


def connect_name(field: Any) -> str:
    return str(field_meta(field).params.get("connect.name", ""))


def is_map(field: Any) -> bool:
    return field.message_type is not None and bool(field.message_type.GetOptions().map_entry)


def _outline(descriptor: Any, depth: int) -> dict[str, Any] | None:
    """Returns the names of a message's fields, for the hint about a misspelt field."""
    if descriptor is None or descriptor.full_name in _WELL_KNOWN or depth < 0:
        return None
    return {
        field.name: None if is_map(field) else _outline(field.message_type, depth - 1)
        for field in descriptor.fields
    }
