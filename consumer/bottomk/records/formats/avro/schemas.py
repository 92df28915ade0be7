"""An Avro schema, prepared for fastavro: with our logical types, aliases, and a guard on damage.

fastavro's own conversions respell UUIDs and fail on far-off times, so none of them is used.
"""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from io import BytesIO
from typing import Any, cast
from uuid import UUID

import numpy as np
from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS

from bottomk.records.formats import logical_types
from bottomk.records.formats.logical_types import (
    AVRO_TIMES,
    CONNECT_TIMES,
    DEBEZIUM_DECIMAL,
    TimeType,
)
from bottomk.records.formats.registry.client import Sources
from bottomk.records.paths import FieldPath, names_in

ROOT_FIELD = "value"
# Attributes of our own: that a time keeps its nanoseconds, and a record's {alias: field's name}.
EXACT, ALIASES = "bottomk.exact", "bottomk.aliases"
# fastavro's table of conversions is global, so ours go under names of their own.
_OURS = ".bottomk"

# Takes the stored value, the writer's schema and the reader's.
_Conversion = Callable[[Any, Any, Any], Any]


def _time(time: TimeType) -> _Conversion:
    return lambda ticks, schema, _: time.text(ticks, schema[EXACT])


def _typed_time(time: TimeType) -> _Conversion:
    return lambda ticks, *_: time.typed(ticks)


def _decimal(raw: bytes, schema: Any, _: Any) -> Decimal:
    return logical_types.decimal(raw, schema.get("scale", 0))


def _big_decimal(raw: bytes, *_: Any) -> Decimal:
    stream = BytesIO(raw)
    parts: list[Any] = [schemaless_reader(stream, kind) for kind in ("bytes", "int")]
    return logical_types.decimal(*parts)


def _with_aliases(record: dict[str, Any], schema: Any, _: Any) -> dict[str, Any]:
    return record | {alias: record[name] for alias, name in schema[ALIASES].items()}


# A UUID in a string is not here: it stays as it was written, as it does in JSON.
_CONVERSIONS: dict[str, _Conversion] = {
    **{name: _time(time) for name, time in AVRO_TIMES.items()},
    **{f"int-{name}": _typed_time(time) for name, time in CONNECT_TIMES.items()},
    **{f"long-{name}": _typed_time(time) for name, time in CONNECT_TIMES.items()},
    "bytes-decimal": _decimal,
    "fixed-decimal": _decimal,
    "bytes-big-decimal": _big_decimal,
    "fixed-uuid": lambda raw, *_: UUID(bytes=raw),
    # Widened to a double, 0.1 would be spelled 0.10000000149011612.
    "float-plain": lambda number, *_: np.float32(number),
    "record-aliased": _with_aliases,
    f"record-{DEBEZIUM_DECIMAL}": lambda parts, *_: logical_types.typed_number(
        parts, parts.get("value")
    ),
}
LOGICAL_READERS.update({name + _OURS: convert for name, convert in _CONVERSIONS.items()})


def conversion_name(schema: dict[str, Any]) -> str:
    """The name of the conversion that a prepared type is read with, or the empty text."""
    return str(schema.get("logicalType", "")).removesuffix(_OURS)


class PreparedSchema:
    """Wraps the schema in a record, because fastavro keeps named types only with a record."""

    def __init__(self, sources: Sources, fields: Sequence[FieldPath], legacy: bool) -> None:
        self._names, self._legacy = names_in(fields), legacy
        self.named: dict[str, Any] = {}
        for text in sources.references.values():
            parse_schema(load_schema(text), self.named)
        field = {"name": ROOT_FIELD, "type": load_schema(sources.text)}
        wrapper = {"type": "record", "name": "_bottomk", "fields": [field]}
        self.schema = cast(Any, parse_schema(wrapper, self.named))
        if not legacy:
            self._add_aliases(fields, sources)
        # Whether a few bytes can ask for any depth, or for any number of values.
        self.unbounded = False
        self.tags: dict[str, list[str]] = {}
        self._open: set[str] = set()
        self._takes_bytes: dict[str, bool] = {}
        self.is_plain_bytes = self.root in ("bytes", {"type": "bytes"})
        self._visit(self.schema["fields"][0], "type", wanted=True)

    @property
    def root(self) -> Any:
        return self.schema["fields"][0]["type"]

    def _add_aliases(self, fields: Sequence[FieldPath], sources: Sources) -> None:
        """A field answers to its aliases, and to its name in the topic's latest schema."""
        wanted = {step for path in fields for step in path.steps if isinstance(step, str)}
        records = _records_in([sources.text, *sources.references.values()])
        if wanted.difference(*(names for _, of_fields in records for names in of_fields)):
            records += _records_in(sources.latest())
        for full_name, record in self.named.items():
            own = {field["name"] for field in record.get("fields", ())}
            for record_names, of_fields in records:
                if full_name.rpartition(".")[2] in record_names:
                    for names in filter(own.intersection, of_fields):
                        for alias in (names & wanted) - own:
                            record.setdefault(ALIASES, {}).setdefault(alias, min(names & own))

    def _visit(self, holder: Any, place: str | int, wanted: bool) -> bool:
        """Adjusts the type at holder[place]. Returns whether each of its values takes a byte."""
        schema = holder[place]
        if isinstance(schema, list):
            for branch in range(len(schema)):
                self._visit(schema, branch, wanted)
            return True
        if schema == "float" and wanted:
            schema = holder[place] = {"type": "float"}
        if schema == "string" and not wanted:
            # Read as bytes, it is skipped faster, and a bad byte in it does not cost the record.
            schema = holder[place] = "bytes"
        if isinstance(schema, str):
            if schema not in self.named:
                return schema != "null"
            schema = self.named[schema]
        kind = schema["type"]
        if kind == "string" and not wanted:
            schema["type"] = "bytes"
        # A wanted field may use a named type too.
        self._choose_conversion(schema, wanted or kind in ("fixed", "record"))
        if kind in ("record", "error"):
            return self._visit_record(schema)
        if kind == "map":
            self._visit(schema, "values", wanted)
        elif kind == "array" and not self._visit(schema, "items", wanted):
            # Such items hold nothing. Read as empty strings of bytes, they can be counted.
            schema["items"] = {"type": "fixed", "name": "_nothing", "size": 0}
            self.unbounded = True
        return bool(kind != "null" and (kind != "fixed" or schema["size"] > 0))

    def _visit_record(self, schema: Any) -> bool:
        name = schema["name"]
        if name in self._open:
            self.unbounded = True
            return True
        if name not in self._takes_bytes:
            self._open.add(name)
            aliased, sized = schema.get(ALIASES, {}).values(), []
            for field in schema["fields"]:
                if wanted := field["name"] in self._names or field["name"] in aliased:
                    self.tags[f"{name}.{field['name']}"] = field.get("confluent:tags") or []
                sized.append(self._visit(field, "type", wanted))
            self._takes_bytes[name] = any(sized)
            self._open.remove(name)
        return self._takes_bytes[name]

    def _choose_conversion(self, schema: dict[str, Any], wanted: bool) -> None:
        logical = str(schema.pop("logicalType", "plain")).removesuffix(_OURS)
        if not wanted or (self._legacy and logical == "big-decimal"):
            return
        # Kafka Connect's converter keeps the name of a type that Avro has no logical type for.
        names = [logical, schema.get("connect.name"), schema.get("name")]
        for name in ["aliased"] if ALIASES in schema else names:
            if f"{schema['type']}-{name}" in _CONVERSIONS:
                schema |= {"logicalType": f"{name}{_OURS}", EXACT: not self._legacy}
                return


def _records_in(texts: Iterable[str]) -> list[tuple[set[str], list[set[str]]]]:
    """For each record type, its name and aliases, and those of each of its fields."""
    records = []

    def names(named: dict[str, Any]) -> set[str]:
        return {str(name).rpartition(".")[2] for name in [named["name"], *named.get("aliases", ())]}

    def note(each: dict[str, Any]) -> dict[str, Any]:
        if each.get("type") == "record":
            # A default value can look like a schema.
            with suppress(LookupError, TypeError):
                records.append((names(each), list(map(names, each["fields"]))))
        return each

    for text in texts:
        with suppress(ValueError):
            json.loads(text, object_hook=note)
    return records


def load_schema(text: str) -> Any:
    return json.loads(text, object_hook=_without_refused_attributes)


def _without_refused_attributes(schema: dict[str, Any]) -> dict[str, Any]:
    # Reading needs no defaults, and registries hold many that fastavro refuses.
    schema.pop("default", None)
    if _has_invalid_logical_type(schema):
        del schema["logicalType"]
    return schema


def _has_invalid_logical_type(schema: dict[str, Any]) -> bool:
    """The specification says to ignore such a logical type, but fastavro refuses the schema."""
    logical, is_fixed = schema.get("logicalType"), schema.get("type") == "fixed"
    if logical == "uuid":
        return is_fixed and schema.get("size") != 16
    if logical != "decimal":
        return False
    precision, scale, size = schema.get("precision"), schema.get("scale", 0), schema.get("size")
    if not isinstance(scale, int) or scale < 0:
        return True
    # The value does not depend on the precision, and stored sketches hold such decimals as numbers.
    if not precision:
        return False
    if not isinstance(precision, int) or precision < max(scale, 1):
        return True
    return is_fixed and isinstance(size, int) and precision > math.log10(2) * (8 * size - 1)
