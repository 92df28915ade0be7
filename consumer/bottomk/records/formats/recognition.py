"""Says which format records look like, when nearly all of them are rejected."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import msgspec

from bottomk.records.fields.json_text import read_documents
from bottomk.records.formats.compression import unwrapped
from bottomk.records.formats.msgpack_format import load_msgpack
from bottomk.records.formats.rows.access_log import is_access_log
from bottomk.records.payloads import Payloads

# By the name that `likely_format` gives. A name with a space in it is not one format.
_ADVICE = {
    "json": "JSON; use --format json",
    "connect": "Kafka Connect's envelope; use --format connect",
    "json-schema": "JSON from a Schema Registry serialiser; use --format json-schema",
    "avro protobuf": "Avro or Protobuf from a Schema Registry serialiser; use --format avro or "
    "protobuf, with --registry URL",
    "avro protobuf u64": "a binary format; for Avro or Protobuf use --format avro or protobuf "
    "with --schema FILE, and for packed keys --format u64",
    "msgpack": "MessagePack; use --format msgpack",
    "access-log": "an access log; use --format access-log",
    "csv": "CSV; use --format csv, and --columns unless a header names them",
    "text": "plain text; use --format text",
    "xml": "XML, which bottomk does not read",
}
_SAMPLE_VALUES, _MAX_VALUE_BYTES = 20, 1 << 20
_NEARLY_ALL = 0.9
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r"))


def nearly_all(rejected: int, read: int) -> bool:
    return rejected > 0 and rejected >= _NEARLY_ALL * read


def likely_format(values: Iterable[bytes]) -> str | None:
    """Returns the format that most of the first values look like, if there is one."""
    sample = Payloads.of(islice(filter(None, values), _SAMPLE_VALUES))
    plain = (value for _, payloads in unwrapped(sample, "json", {}) for value in payloads)
    votes = Counter(_format_of(value) for value in plain if 0 < len(value) <= _MAX_VALUE_BYTES)
    return next((name for name, count in votes.items() if 2 * count > votes.total()), None)


def advice_for(format_name: str) -> str:
    return f"the records look like {_ADVICE[format_name]}"


class FormatAdvice:
    """Watches a topic's rejected records, and says once which format they look like."""

    def __init__(self, format_name: str) -> None:
        self._format = format_name
        self._read = self._rejected = 0
        self._sample: list[bytes] = []
        self._given = False

    def add(self, read: int, rejected_values: Sequence[bytes | None]) -> None:
        """Call it for every batch, with the number of records and the values that were rejected."""
        self._read += read
        self._rejected += len(rejected_values)
        usable = (value for value in rejected_values if value and len(value) <= _MAX_VALUE_BYTES)
        self._sample += islice(usable, _SAMPLE_VALUES - len(self._sample))

    def take(self, min_records: int) -> str | None:
        """Returns the advice, at most once, if enough records were read and nearly all rejected."""
        if self._given or self._read < min_records or not nearly_all(self._rejected, self._read):
            return None
        self._given = True
        # Records in the right format are rejected for another cause, which their own lines give.
        if (name := likely_format(self._sample)) is None or self._format in name.split():
            return None
        return (
            f"{self._rejected:,} of {self._read:,} records were rejected as {self._format}, and "
            + advice_for(name)
        )


def _format_of(value: bytes) -> str:
    # No registry has handed out 16 million ids.
    if value.startswith(b"\0\0") and len(value) > 5:
        return "json-schema" if _json_format(value[5:]) else "avro protobuf"
    if name := _json_format(value):
        return name
    with suppress(msgspec.DecodeError, OverflowError, RecursionError, TypeError, ValueError):
        if isinstance(load_msgpack(value), dict):
            return "msgpack"
    text = value.decode(errors="ignore").encode().translate(None, _CONTROLS)
    if len(text) < len(value):
        return "avro protobuf u64"
    line = text.strip().partition(b"\n")[0]
    if is_access_log(line):
        return "access-log"
    if line.startswith((b'{"', b'[{"')):
        return "json"
    if line.startswith(b"<") and line.rstrip().endswith(b">"):
        return "xml"
    return "csv" if any(delimiter in line for delimiter in b",;\t|") else "text"


def _json_format(value: bytes) -> str | None:
    if not value.lstrip().startswith((b"{", b"[")):
        return None
    try:
        document = read_documents(value)[0][0]
    except ValueError:
        return None
    is_envelope = isinstance(document, dict) and document.keys() == {"schema", "payload"}
    return "connect" if is_envelope else "json"
