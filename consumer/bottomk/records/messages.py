"""From Kafka messages to columns: the value, the record key, headers and the topic."""

from collections.abc import Sequence
from typing import Any

from bottomk.records.batch import MAX_RECORD_BYTES, WHOLE_VALUE, Column, Records
from bottomk.records.formats.decoders import Formats, Messages, decoder_for
from bottomk.sketch.texts import Texts

RECORD_KEY, TOPIC, HEADER = "@key", "@topic", "@header."


def is_metadata(name: str) -> bool:
    return name in (RECORD_KEY, TOPIC) or name.startswith((HEADER, RECORD_KEY + "."))


class MessageDecoder:
    def __init__(self, formats: Formats, fields: Sequence[str], timestamps: bool) -> None:
        self._timestamps = timestamps
        self._fields = fields
        self._value_fields = [name for name in fields if not is_metadata(name)]
        self._key_fields = {
            name: name.partition(".")[2] or WHOLE_VALUE
            for name in fields
            if name.partition(".")[0] == RECORD_KEY
        }
        # A part that nobody reads needs neither an extra nor a registry.
        if self._value_fields:
            self._decode_values = decoder_for(formats, "value", self._value_fields)
        if self._key_fields:
            self._decode_keys = decoder_for(formats, "key", list(self._key_fields.values()))

    def decode(self, messages: Messages) -> Records:
        values, tombstones, oversized = _payloads(messages.values())
        records = Records(len(values), {})
        if self._value_fields:
            records = self._decode_values(values, self._value_fields, messages)
        records.tombstones = tombstones
        records.rejected |= oversized
        if self._key_fields:
            self._add_key_fields(records, messages)
        if TOPIC in self._fields:
            records.columns[TOPIC] = Column.of_values(messages.topics())
        if wanted := [name for name in self._fields if name.startswith(HEADER)]:
            self._add_headers(records, wanted, [dict(each or ()) for each in messages.headers()])
        if self._timestamps:
            records.timestamps_ms = messages.timestamps_ms()
        return records

    def _add_key_fields(self, records: Records, messages: Messages) -> None:
        keys, _, oversized = _payloads(messages.keys())
        decoded = self._decode_keys(keys, list(self._key_fields.values()), messages)
        for name, inner in self._key_fields.items():
            records.columns[name] = decoded.columns[inner]
        for row, cause in (decoded.rejected | oversized).items():
            records.rejected.setdefault(
                row, "record key: " + cause.replace("--format", "--key-format")
            )
        others = records.field_names
        records.field_names = lambda: others() + [f"@key.{name}" for name in decoded.field_names()]

    @staticmethod
    def _add_headers(
        records: Records, wanted: list[str], headers: list[dict[str, bytes | None]]
    ) -> None:
        for name in wanted:
            short = name.removeprefix(HEADER)
            records.columns[name] = Column(Texts.pack([each.get(short) or b"" for each in headers]))
        others = records.field_names
        records.field_names = lambda: others() + [HEADER + name for name in set().union(*headers)]


def _payloads(raw: list[Any]) -> tuple[list[bytes], list[int], dict[int, str]]:
    """The payloads, with b"" for those that are null or too large, and which these are."""
    try:
        if max(map(len, raw), default=0) <= MAX_RECORD_BYTES:
            return raw, [], {}
    except TypeError:
        pass
    nulls = [row for row, payload in enumerate(raw) if payload is None]
    payloads = [payload or b"" for payload in raw]
    oversized = {}
    for row, payload in enumerate(payloads):
        if len(payload) > MAX_RECORD_BYTES:
            oversized[row] = f"{len(payload):,} bytes, over the limit of {MAX_RECORD_BYTES:,}"
            payloads[row] = b""
    return payloads, nulls, oversized
