"""Compiles an Avro schema into the steps that read the wanted fields and skip the others."""

from collections.abc import Sequence
from typing import Any

from bottomk.records.formats.avro.schemas import ALIASES, EXACT, conversion_name
from bottomk.records.formats.logical_types import AVRO_TIMES, MAX_DECIMAL_BYTES
from bottomk.records.formats.steps import (
    BYTES,
    INTEGER,
    TEXT,
    TYPED_TIMES,
    Program,
    Scanner,
    Spelling,
    TooLarge,
    Unsupported,
    Wants,
    by_field,
    by_key,
    of_items,
    of_scalar,
    root_wants,
)
from bottomk.records.paths import FieldPath
from bottomk_kernels.parsing import avro_scan, spelling
from bottomk_kernels.parsing.avro_scan import MAX_BYTES
from bottomk_kernels.parsing.schema_steps import DONE, GIVE_UP, MAX_DEPTH

# The step that reads each primitive type, its size, and the spelling of the value.
_PRIMITIVES = {
    "boolean": (avro_scan.NUMBER, 1, Spelling(spelling.BOOLEAN)),
    "int": (avro_scan.LONG, 0, INTEGER),
    "long": (avro_scan.LONG, 0, INTEGER),
    "float": (avro_scan.NUMBER, 4, Spelling(spelling.FLOAT)),
    "double": (avro_scan.NUMBER, 8, Spelling(spelling.DOUBLE)),
    "bytes": (avro_scan.BYTES, MAX_BYTES, BYTES),
    "string": (avro_scan.STRING, MAX_BYTES, TEXT),
}
_CONVERSIONS = {"plain": Spelling(spelling.FLOAT), "uuid": Spelling(spelling.UUID), **TYPED_TIMES}


def avro_scanner(schema: Any, named: dict[str, Any], fields: Sequence[FieldPath]) -> Scanner:
    """`schema` is as fastavro is given it, so that the steps check just what fastavro checks."""
    program = Program()
    try:
        entry = _Compiler(program, named).value(schema, root_wants(fields), DONE, depth=0)
    except (TooLarge, Unsupported):
        program, entry = Program(), GIVE_UP
    return Scanner(avro_scan.scan_avro, program, entry, fields, MAX_DEPTH)


class _Compiler:
    """Each method takes the step that follows a value, and returns the value's first step."""

    def __init__(self, program: Program, named: dict[str, Any]) -> None:
        self._program, self._named = program, named
        self._open_records: list[str] = []

    def value(self, schema: Any, wants: Wants, then: int, depth: int) -> int:
        self._program.charge()
        if depth == MAX_DEPTH:
            return GIVE_UP
        if isinstance(schema, list):
            return self._union(schema, wants, then, depth + 1)
        if isinstance(schema, str):
            is_primitive = schema in _PRIMITIVES or schema == "null"
            schema = {"type": schema} if is_primitive else self._named[schema]
        try:
            match schema["type"]:
                case "null":
                    return self._program.begin_item(wants, then, is_null=True)
                case "record" | "error":
                    first = self._record(schema, wants, then, depth + 1)
                case "array" | "map":
                    first = self._blocks(schema, wants, then, depth)
                case _:
                    first = self._scalar(schema, of_scalar(wants), then)
        except Unsupported:
            return GIVE_UP
        return self._program.begin_item(wants, first)

    def _union(self, branches: list[Any], wants: Wants, then: int, depth: int) -> int:
        firsts = [self.value(branch, wants, then, depth) for branch in branches]
        table = [self._program.add(GIVE_UP, first) for first in firsts]
        return self._program.add(
            avro_scan.UNION, then, other=min(table, default=0), size=len(table)
        )

    def _record(self, schema: Any, wants: Wants, then: int, depth: int) -> int:
        fields = {field["name"]: field["type"] for field in schema["fields"]}
        # A type that holds itself is unrolled once, as for an event with its parent.
        if len(fields) < len(schema["fields"]) or self._open_records.count(schema["name"]) > 1:
            raise Unsupported
        aliases = schema.get(ALIASES, {})
        inner = by_field(wants, fields | aliases)
        for alias, name in aliases.items():
            inner.setdefault(name, []).extend(inner.get(alias, ()))
        self._open_records.append(schema["name"])
        for name, kind in reversed(fields.items()):
            then = self.value(kind, inner.get(name, ()), then, depth)
        self._open_records.pop()
        return then

    def _blocks(self, schema: Any, wants: Wants, then: int, depth: int) -> int:
        program = self._program
        block = program.add(avro_scan.BLOCK, then, size=depth)
        again = program.add(avro_scan.AGAIN, block, size=depth)
        if schema["type"] == "array":
            item = self.value(schema["items"], of_items(wants), again, depth + 1)
            first = program.begin_array(wants, block)
        else:

            def value(wanted: Wants) -> int:
                return self.value(schema["values"], wanted, again, depth + 1)

            matching = program.match_keys(by_key(wants), value, value(()))
            item, first = program.add(avro_scan.STRING, matching, size=MAX_BYTES), block
        program.set_other(block, item)
        program.set_other(again, item)
        return first

    def _scalar(self, schema: Any, wants: Wants, then: int) -> int:
        kind, conversion = schema["type"], conversion_name(schema)
        if kind == "enum":
            symbols = schema["symbols"] if wants else ()
            how = self._program.symbols(dict(enumerate(symbols)))
            op, size = avro_scan.ENUM, len(schema["symbols"])
        elif kind == "fixed":
            op, size, how = avro_scan.FIXED, schema["size"], BYTES
            # A value of no bytes would let a few bytes ask for any number of values.
            if type(size) is not int or not 0 < size <= MAX_BYTES:
                raise Unsupported
        elif kind in _PRIMITIVES:
            op, size, how = _PRIMITIVES[kind]
        else:
            raise Unsupported
        # fastavro converts some values that are not wanted too, and that can reject a record.
        if conversion == "decimal":
            scale = schema.get("scale", 0)
            if kind == "bytes":
                size = MAX_DECIMAL_BYTES
            if type(scale) is not int or not 0 <= scale <= spelling.MAX_SCALE:
                raise Unsupported
            if size > MAX_DECIMAL_BYTES:
                raise Unsupported
            how = Spelling(spelling.DECIMAL, scale)
        elif time := AVRO_TIMES.get(f"{kind}-{conversion}"):
            how = Spelling(time.kind, time.per_second, size=int(schema[EXACT]))
        elif conversion:
            if conversion not in _CONVERSIONS or (conversion == "uuid" and size != 16):
                raise Unsupported
            how = _CONVERSIONS[conversion]
        return self._program.add(op, self._program.keep(wants, how, then), size=size)
