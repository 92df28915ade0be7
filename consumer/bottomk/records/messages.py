"""From Kafka messages to columns: the value, the record key, headers and the topic."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES, Column, Records
from bottomk.records.fields.documents import values_at
from bottomk.records.formats.compression import unwrapped
from bottomk.records.formats.decoders import Formats, decoder_for
from bottomk.records.formats.json_format import split_documents
from bottomk.records.paths import HEADER, RECORD_KEY, ROOT, TOPIC, WHOLE_VALUE, FieldPath
from bottomk.records.payloads import Messages, Payloads, RepeatedMessages
from bottomk.sketch.texts import Texts

_TOPIC = FieldPath.of(TOPIC)

_Decode = Callable[[Payloads, Messages], Records]


def _decoder(formats: Formats, part: str, fields: list[FieldPath]) -> _Decode | None:
    """A part that nobody reads needs neither an extra nor a registry."""
    if not fields:
        return None
    decode = decoder_for(formats, part, fields)
    return lambda payloads, messages: decode(payloads, fields, messages)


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
        self._values = _decoder(formats, "value", value_fields)
        self._keys = _decoder(formats, "key", list(dict.fromkeys(self._key_fields.values())))

    def decode(self, messages: Messages) -> Records:
        values, oversized = _within_limit(messages.values())
        records = Records(len(values), {}, oversized, tombstones=values.nulls.tolist())
        if self._keys:
            self._add_key_fields(self._keys, records, messages)
        if _TOPIC in self._fields:
            names, numbers = messages.topics()
            records.columns[_TOPIC] = Column(Texts.of_values(names).take(numbers))
        if wanted := [field for field in self._fields if field.first == HEADER and field.rest]:
            self._add_headers(records, wanted, messages)
        if self._values:
            records = _combined(self._documents(self._values, values, messages), records)
        if records.record_rows is not None:
            messages = RepeatedMessages(messages, records.record_rows)
        records.load_timestamps_ms = messages.timestamps_ms
        if self._timestamps:
            records.timestamps_ms = messages.timestamps_ms()
        return records

    def _documents(self, decode: _Decode, values: Payloads, messages: Messages) -> Records:
        """A row for each document in the values."""
        so_far, start = None, 0
        for payloads, refused in unwrapped(values, self._format):
            rows = np.arange(start, start + len(payloads))
            start += len(payloads)
            whole = len(payloads) == len(values)
            records = decode(payloads, messages if whole else messages.take(rows))
            if split := split_documents(payloads, records):
                records = decode(Payloads.of(split[0]), RepeatedMessages(messages, rows[split[1]]))
                records.record_rows = split[1]
            if (owners := records.record_rows) is not None:
                refused = {int(owners.searchsorted(row)): cause for row, cause in refused.items()}
                records.record_rows = rows[owners]
            elif not whole:
                records.record_rows = rows
            records.rejected |= refused
            so_far = _concatenated(so_far, records) if so_far else records
        assert so_far is not None
        return so_far

    def _add_key_fields(self, decode: _Decode, records: Records, messages: Messages) -> None:
        keys, oversized = _within_limit(messages.keys())
        decoded = decode(keys, messages)
        for name, inner in self._key_fields.items():
            records.columns[name] = decoded.columns[inner]
        for row, cause in (decoded.rejected | oversized).items():
            records.rejected.setdefault(
                row, "record key: " + cause.replace("--format", "--key-format")
            )
        records.field_names = lambda: [f"{RECORD_KEY}.{name}" for name in decoded.field_names()]

    @staticmethod
    def _add_headers(records: Records, wanted: list[FieldPath], messages: Messages) -> None:
        headers = cache(lambda: [dict(each or ()) for each in messages.headers()])
        for field in wanted:
            path = field.rest
            if not (path.rest or path.has_marks):
                records.columns[field] = Column(messages.header(str(path)).texts)
            else:
                records.columns[field] = Column.of_values(values_at(headers(), path))
        others = records.field_names
        records.field_names = lambda: (
            others() + [f"{HEADER}.{name}" for name in set().union(*headers())]
        )


def _concatenated(first: Records, second: Records) -> Records:
    assert first.record_rows is not None
    assert second.record_rows is not None
    return Records(
        first.size + second.size,
        {
            name: Column.concatenated([column, second.columns[name]])
            for name, column in first.columns.items()
        },
        first.rejected | {first.size + row: cause for row, cause in second.rejected.items()},
        second.field_names,
        record_rows=np.concatenate([first.record_rows, second.record_rows]),
    )


def _combined(documents: Records, around: Records) -> Records:
    """The documents, each with the other parts of its record."""
    if (rows := documents.record_rows) is not None:
        # One unreadable document rejects all the others of its record.
        causes = around.rejected | {
            int(rows[row]): cause for row, cause in documents.rejected.items()
        }
        spoiled = np.flatnonzero(np.isin(rows, list(causes))).tolist()
        around = replace(
            around,
            columns={name: column.take(rows) for name, column in around.columns.items()},
            rejected={row: causes[rows[row]] for row in spoiled},
            tombstones=np.searchsorted(rows, around.tombstones).tolist(),
        )
    return replace(
        documents,
        columns=documents.columns | around.columns,
        rejected=around.rejected | documents.rejected,
        field_names=lambda: documents.field_names() + around.field_names(),
        tombstones=around.tombstones,
    )


def _within_limit(payloads: Payloads) -> tuple[Payloads, dict[int, str]]:
    """The payloads, with those that are too large emptied, and the cause for each of these."""
    rows = np.flatnonzero(payloads.lengths > MAX_RECORD_BYTES)
    causes = {
        row: f"{payloads.lengths[row]:,} bytes, over the limit of {MAX_RECORD_BYTES:,}"
        for row in rows.tolist()
    }
    return payloads.emptied(rows) if causes else payloads, causes
