"""Prepares an Avro schema for fastavro, and finds what could make a read run away."""

import json
from typing import Any, cast

from fastavro import parse_schema

from bottomk.records.formats.avro.conversions import choose_conversion, has_invalid_logical_type
from bottomk.records.formats.registry.client import Sources

ROOT_FIELD = "value"


class PreparedSchema:
    """Wraps the schema in a record, because fastavro keeps named types only with a record."""

    def __init__(self, sources: Sources, names: frozenset[str]) -> None:
        self._names = names
        self._named: dict[str, Any] = {}
        for text in sources.references.values():
            parse_schema(load_schema(text), self._named)
        field = {"name": ROOT_FIELD, "type": load_schema(sources.text)}
        wrapper = {"type": "record", "name": "_bottomk", "fields": [field]}
        self.schema = cast(dict[str, Any], parse_schema(wrapper, self._named))
        # Whether a few bytes can ask for any depth, or for any number of values.
        self.unbounded = False
        self._open: set[str] = set()
        self._takes_bytes: dict[str, bool] = {}
        root = self.schema["fields"][0]
        self.is_bytes = root["type"] in ("bytes", {"type": "bytes"})
        self._visit(root, "type", wanted=True)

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
            if schema not in self._named:
                return schema != "null"
            schema = self._named[schema]
        kind = schema["type"]
        if kind == "string" and not wanted:
            schema["type"] = "bytes"
        # A wanted field may use a named type too.
        choose_conversion(schema, wanted or kind in ("fixed", "record"))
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
            fields = schema["fields"]
            sized = [self._visit(field, "type", field["name"] in self._names) for field in fields]
            self._takes_bytes[name] = any(sized)
            self._open.remove(name)
        return self._takes_bytes[name]


def load_schema(text: str) -> Any:
    return json.loads(text, object_hook=_without_refused_attributes)


def _without_refused_attributes(schema: dict[str, Any]) -> dict[str, Any]:
    # Reading needs no defaults, and registries hold many that fastavro refuses.
    schema.pop("default", None)
    if has_invalid_logical_type(schema):
        del schema["logicalType"]
    return schema
