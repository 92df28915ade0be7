"""Compiles a Protobuf message type into the tables that read the wanted fields.

The library refuses a record if any part of it is damaged, so unwanted messages are checked too.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import FieldDescriptor as Types

from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.formats.logical_types import MAX_DECIMAL_BYTES
from bottomk.records.formats.protobuf import documents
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
from bottomk.sketch.texts import canonical_text
from bottomk_kernels.parsing import protobuf_scan as scan
from bottomk_kernels.parsing import spelling
from bottomk_kernels.parsing.schema_steps import DONE, GIVE_UP, KEEP_FIRST, KEEP_SECOND, MAX_DEPTH

_UNSIGNED = Spelling(spelling.UNSIGNED)
# Each type's wire type, reading and spelling.
_TYPES = {
    Types.TYPE_INT64: (scan.VARINT, scan.AS_STORED, INTEGER),
    Types.TYPE_UINT64: (scan.VARINT, scan.AS_STORED, _UNSIGNED),
    Types.TYPE_INT32: (scan.VARINT, scan.SIGNED_32, INTEGER),
    Types.TYPE_UINT32: (scan.VARINT, scan.UNSIGNED_32, INTEGER),
    Types.TYPE_SINT64: (scan.VARINT, scan.ZIGZAG_64, INTEGER),
    Types.TYPE_SINT32: (scan.VARINT, scan.ZIGZAG_32, INTEGER),
    Types.TYPE_BOOL: (scan.VARINT, scan.AS_STORED, Spelling(spelling.BOOLEAN)),
    Types.TYPE_ENUM: (scan.VARINT, scan.SIGNED_32, TEXT),
    Types.TYPE_SFIXED64: (scan.FIXED_64, scan.AS_STORED, INTEGER),
    Types.TYPE_FIXED64: (scan.FIXED_64, scan.AS_STORED, _UNSIGNED),
    Types.TYPE_DOUBLE: (scan.FIXED_64, scan.AS_STORED, Spelling(spelling.DOUBLE)),
    Types.TYPE_SFIXED32: (scan.FIXED_32, scan.SIGNED_32, INTEGER),
    Types.TYPE_FIXED32: (scan.FIXED_32, scan.UNSIGNED_32, INTEGER),
    Types.TYPE_FLOAT: (scan.FIXED_32, scan.UNSIGNED_32, Spelling(spelling.FLOAT)),
    Types.TYPE_STRING: (scan.SPAN, scan.UTF8, TEXT),
    Types.TYPE_BYTES: (scan.SPAN, scan.AS_STORED, BYTES),
    Types.TYPE_MESSAGE: (scan.SPAN, scan.AS_STORED, TEXT),
}
_NO_WIRE_TYPE = -1
_MAX_INDEXED, _MAX_BITS = 256, 63


class _Row(NamedTuple):
    """A row of the kernel's table of fields."""

    number: int
    wire_type: int
    is_repeated: bool = False
    reading: int = scan.AS_STORED
    max_bytes: int = MAX_RECORD_BYTES
    step: int = DONE
    bit: int = 0


def protobuf_scanner(descriptor: Any, fields: Sequence[FieldPath], legacy: bool = False) -> Scanner:
    compiler = _Compiler(legacy)
    try:
        entry = compiler.message(descriptor, root_wants(fields)) if descriptor else GIVE_UP
    except (RecursionError, TooLarge, Unsupported):
        compiler, entry = _Compiler(legacy), GIVE_UP
    table, stack_size = np.array(compiler.rows, scan.FIELD), scan.FRAME_SIZE * MAX_DEPTH
    return Scanner(scan.scan_protobuf, compiler.program, entry, fields, stack_size, table)


class _Compiler:
    def __init__(self, legacy: bool) -> None:
        self.program, self._legacy = Program(), legacy
        self.rows: list[_Row] = []
        self._unwanted: dict[str, int] = {}

    def message(self, descriptor: Any, wants: Wants) -> int:
        """Returns the steps that enter a message, and store what its fields are if unset."""
        name = descriptor.full_name
        if not wants:
            if name not in self._unwanted:
                # Known before its fields are, since one of them may be of this very type.
                step = self.program.add(scan.ENTER, DONE, size=_indexed(descriptor))
                self._unwanted[name] = step
                self.program.set_other(step, self._fill_table(descriptor, {}))
            return self._unwanted[name]
        if name == documents.TIMESTAMP:
            steps, unset = self._timestamp(descriptor, of_scalar(wants))
        elif name in documents.WRAPPERS:
            if [field.name for field in descriptor.fields] != ["value"]:
                raise Unsupported
            inner = [want._replace(is_item=False) for want in of_scalar(wants)]
            steps, unset = self._fields(descriptor, {"value": inner})
        elif documents.is_converted_whole(descriptor):
            raise Unsupported
        else:
            steps, unset = self._fields(descriptor, by_field(wants, descriptor.fields_by_name))
        return self._table(scan.ENTER, descriptor, steps, unset)

    def _timestamp(self, descriptor: Any, wants: Wants) -> tuple[dict[str, int], int]:
        types = {field.name: field.type for field in descriptor.fields if not field.is_repeated}
        if types != {"seconds": Types.TYPE_INT64, "nanos": Types.TYPE_INT32}:
            raise Unsupported
        how = Spelling(spelling.INSTANT, 1, size=int(not self._legacy))
        steps = {
            "seconds": self.program.keep(wants, how, DONE, KEEP_FIRST),
            "nanos": self.program.keep(wants, how, DONE, KEEP_SECOND),
        }
        return steps, self.program.keep_zero(wants, how, DONE)

    def _fields(self, descriptor: Any, wanted: Mapping[str, Wants]) -> tuple[dict[str, int], int]:
        """Returns the steps that follow each wanted field, and those that give the unset values."""
        program, steps, unset = self.program, {}, DONE
        for name, wants in wanted.items():
            field = descriptor.fields_by_name[name]
            if documents.is_map(field):
                steps[name] = self._map_entry(field.message_type, wants)
                continue
            if field.is_repeated:
                unset, wants = program.begin_array(wants, unset), of_items(wants)
            elif not field.has_presence:
                unset = program.keep_zero(of_scalar(wants), self._spelling(field), unset)
            elif documents.has_default(field) and not self._legacy:
                unset = program.keep_zero(of_scalar(wants), self._default(field), unset)
            try:
                steps[name] = program.begin_item(wants, self._value(field, wants))
            except Unsupported:
                steps[name] = GIVE_UP
        return steps, unset

    def _value(self, field: Any, wants: Wants) -> int:
        if field.message_type is None:
            return (
                self.program.keep(of_scalar(wants), self._spelling(field), DONE) if wants else DONE
            )
        if wants and documents.connect_name(field) in TYPED_TIMES:
            raise Unsupported
        return self.message(field.message_type, wants)

    def _spelling(self, field: Any) -> Spelling:
        how = _TYPES[field.type][2]
        if field.enum_type is not None:
            how = self.program.symbols(documents.symbols(field), not field.enum_type.is_closed)
        if (typed_time := TYPED_TIMES.get(documents.connect_name(field))) and how != INTEGER:
            raise Unsupported
        return typed_time or how

    def _default(self, field: Any) -> Spelling:
        value = documents.Converters(frozenset(), False).of_single(field)(field.default_value)
        text = canonical_text(value)
        if documents.connect_name(field) in TYPED_TIMES or not text.isascii():
            raise Unsupported
        return self.program.symbols({0: text.decode()})

    def _map_entry(self, entry: Any, wants: Wants) -> int:
        """The key must come first, since it decides how the value is read."""
        key, value = entry.fields_by_name["key"], entry.fields_by_name["value"]
        keys = by_key(wants)
        if key.type != Types.TYPE_STRING:
            raise Unsupported

        def rest_of_entry(wanted: Wants) -> int:
            # An entry without a value has the zero of its type, or an empty message.
            if wanted and value.message_type is not None:
                raise Unsupported
            unset = self.program.keep_zero(wanted, self._spelling(value), DONE) if wanted else DONE
            steps = {"key": GIVE_UP, "value": self._value(value, wanted)}
            return self._table(scan.SWITCH, entry, steps, unset)

        after_key = self.program.match_keys(keys, rest_of_entry, rest_of_entry(()))
        return self._table(scan.ENTER, entry, {"key": after_key, "value": GIVE_UP}, DONE)

    def _table(self, op: int, descriptor: Any, steps: Mapping[str, int], then: int) -> int:
        first_row = self._fill_table(descriptor, steps)
        return self.program.add(op, then, other=first_row, size=_indexed(descriptor))

    def _fill_table(self, descriptor: Any, steps: Mapping[str, int]) -> int:
        """Adds a message's rows, and returns the first. `steps` are those of the wanted fields."""
        bits: dict[str, int] = {}
        for name in steps:
            field = descriptor.fields_by_name[name]
            if not field.is_repeated:
                oneof = field.containing_oneof
                members = [member.name for member in oneof.fields] if oneof else [name]
                bits |= dict.fromkeys(members, 1 << len(set(bits.values())))
        if len(set(bits.values())) > _MAX_BITS:
            raise Unsupported
        rows = {
            field.number: self._row(field, steps.get(field.name), bits.get(field.name, 0))
            for field in descriptor.fields
        }
        # The library reads the extensions that it knows, and drops a map's entry with odd fields.
        is_strict = descriptor.extension_ranges or descriptor.GetOptions().map_entry
        unknown = _Row(0, _NO_WIRE_TYPE if is_strict else scan.ANY_WIRE_TYPE)
        indexed, first = _indexed(descriptor), len(self.rows)
        self.rows += [rows.get(number, unknown) for number in range(indexed)]
        self.rows += [*(row for number, row in rows.items() if number >= indexed), unknown]
        self.program.charge(len(self.rows) - first)
        return first

    def _row(self, field: Any, step: int | None, bit: int) -> _Row:
        if field.type not in _TYPES:
            return _Row(field.number, _NO_WIRE_TYPE)
        wire_type, reading, _ = _TYPES[field.type]
        # The library converts some values that are not wanted too, and that can reject a record.
        is_decimal = field.containing_type.full_name == documents.DECIMAL
        max_bytes = MAX_DECIMAL_BYTES if is_decimal else MAX_RECORD_BYTES
        step = self._value(field, ()) if step is None else step
        return _Row(field.number, wire_type, field.is_repeated, reading, max_bytes, step, bit)


def _indexed(descriptor: Any) -> int:
    numbers: list[int] = [field.number for field in descriptor.fields]
    return 1 + max((number for number in numbers if number < _MAX_INDEXED), default=0)
