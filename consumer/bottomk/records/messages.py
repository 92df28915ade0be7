"""From Kafka messages to columns: the value, the record key, headers and the topic."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES, Column, Records
from bottomk.records.fields.documents import values_at
from bottomk.records.formats.compression import unwrapped
from bottomk.records.formats.decoders import Formats, decoder_for
from bottomk.records.formats.json_format import pack_json, scan_json, split_documents
from bottomk.records.paths import HEADER, RECORD_KEY, ROOT, TOPIC, WHOLE_VALUE, FieldPath
from bottomk.records.payloads import ListedMessages, Messages, Payloads, RepeatedMessages
from bottomk.sketch.texts import Texts

_TOPIC = FieldPath.of(TOPIC)


class MessageDecoder:
    def __init__(self, formats: Formats, fields: Sequence[FieldPath], timestamps: bool) -> None:
        self._timestamps, self._format = timestamps, formats.value
        self._fields = fields
        value_fields = [field for field in fields if not field.is_metadata]
        self._key_fields = {
            field: ROOT if field.rest.steps == (WHOLE_VALUE,) else field.rest
            for field in fields
            if field.first == RECORD_KEY
        }
        key_fields = list(dict.fromkeys(self._key_fields.values()))
        # A part that nobody reads needs neither an extra nor a registry.
        self._values = decoder_for(formats, "value", value_fields) if value_fields else None
        self._keys = decoder_for(formats, "key", key_fields) if key_fields else None
        # This compiles the format's kernels, which at the first batch would hold up a group.
        self.decode(ListedMessages([None]))
        if formats.value == "json":
            scan_json(pack_json([b"[]"]), [ROOT])

    def decode(self, messages: Messages) -> Records:
        """A row for each document in the values, with the other parts of its record."""
        values, causes = _within_limit(messages.values())
        keys, others = self._record_keys(messages), self._topic_and_headers(messages)
        records, refused = self._documents(values, messages)
        columns, causes = keys.columns | others.columns, keys.rejected | causes
        rejected, tombstones = causes | records.rejected | refused, values.nulls
        if (rows := records.record_rows) is not None:
            # One unreadable document rejects all the others of its record.
            causes |= {int(rows[row]): cause for row, cause in records.rejected.items()} | refused
            spoiled = np.flatnonzero(np.isin(rows, list(causes))).tolist()
            rejected = {row: causes[rows[row]] for row in spoiled}
            columns = {field: column.take(rows) for field, column in columns.items()}
            tombstones, messages = rows.searchsorted(tombstones), RepeatedMessages(messages, rows)
        return replace(
            records,
            columns=records.columns | columns,
            rejected=rejected,
            field_names=lambda: records.field_names() + keys.field_names() + others.field_names(),
            timestamps_ms=messages.timestamps_ms() if self._timestamps else None,
            load_timestamps_ms=messages.timestamps_ms,
            tombstones=tombstones.tolist(),
        )

    def _documents(self, values: Payloads, messages: Messages) -> tuple[Records, dict[int, str]]:
        """The rows in the values, and the cause for each value that cannot be decompressed."""
        if not (decode := self._values):
            return Records(len(values), {}), {}
        parts, owners, refused = [], [], dict[int, str]()
        for rows, payloads in unwrapped(values, self._format, refused):
            batch = messages if rows.size == len(values) else messages.take(rows)
            records = decode(payloads, batch)
            if split := split_documents(payloads, records):
                records = decode(Payloads.of(split[0]), RepeatedMessages(messages, rows[split[1]]))
                records.record_rows = split[1]
            parts.append(records)
            owners.append(rows if records.record_rows is None else rows[records.record_rows])
        records = reduce(_concatenated, parts)
        records.record_rows = np.concatenate(owners) if records.size > len(values) else None
        return records, refused

    def _record_keys(self, messages: Messages) -> Records:
        if not self._keys:
            return Records(len(messages), {})
        keys, oversized = _within_limit(messages.keys())
        decoded = self._keys(keys, messages)
        rejected = {
            row: "record key: " + cause.replace("--format", "--key-format")
            for row, cause in (decoded.rejected | oversized).items()
        }
        columns = {field: decoded.columns[inner] for field, inner in self._key_fields.items()}
        return Records(
            len(keys), columns, rejected, lambda: _names_in(RECORD_KEY, decoded.field_names())
        )

    def _topic_and_headers(self, messages: Messages) -> Records:
        records = Records(len(messages), {})
        headers = cache(lambda: [dict(each or ()) for each in messages.headers()])
        for field in self._fields:
            if field == _TOPIC:
                names, numbers = messages.topics()
                records.columns[field] = Column(Texts.of_values(names).take(numbers))
            elif field.first == HEADER and (path := field.rest):
                records.field_names = lambda: _names_in(HEADER, set().union(*headers()))
                if path.rest or path.has_marks:
                    records.columns[field] = Column.of_values(values_at(headers(), path))
                else:
                    records.columns[field] = Column(messages.header(str(path)).texts)
        return records


def _names_in(part: str, names: Iterable[str]) -> list[str]:
    return [f"{part}.{name}" for name in names]


def _concatenated(first: Records, second: Records) -> Records:
    columns = {
        field: Column.concatenated([column, second.columns[field]])
        for field, column in first.columns.items()
    }
    rejected = first.rejected | {first.size + row: cause for row, cause in second.rejected.items()}
    return Records(first.size + second.size, columns, rejected, second.field_names)


def _within_limit(payloads: Payloads) -> tuple[Payloads, dict[int, str]]:
    """The payloads, with those that are too large emptied, and the cause for each of these."""
    rows = np.flatnonzero(payloads.lengths > MAX_RECORD_BYTES)
    causes = {
        row: f"{payloads.lengths[row]:,} bytes, over the limit of {MAX_RECORD_BYTES:,}"
        for row in rows.tolist()
    }
    return payloads.emptied(rows) if causes else payloads, causes
