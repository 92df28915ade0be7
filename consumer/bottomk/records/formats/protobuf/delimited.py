"""Protobuf messages that follow one another, each behind its length as a varint."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from bottomk.errors import ConfigError, DataError
from bottomk.records.batch import MAX_RECORD_BYTES, Records, split_spans
from bottomk.records.formats.protobuf.reader import PROTOBUF
from bottomk.records.formats.registry.decoder import SchemaDecoder
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints
from bottomk_kernels.parsing.protobuf_scan import MAX_MESSAGES, find_messages

_CAUSE = f"not Protobuf messages behind their lengths, or more than {MAX_MESSAGES:,} of them"


class DelimitedDecoder:
    def __init__(
        self, schema: str | None, fields: Sequence[FieldPath], legacy: bool = False
    ) -> None:
        if not schema:
            raise ConfigError("--format protobuf-delimited needs --schema FILE")
        self._decoder = SchemaDecoder(PROTOBUF, schema, "value", fields, legacy)
        _split(Payloads.of([]))

    def decode(self, values: Payloads) -> Records:
        """A row for each message."""
        sizes, messages, is_rest = _split(values)
        records = self._decoder.decode_bare(Payloads(messages), is_rest)
        records.rejected |= dict.fromkeys(
            np.flatnonzero(is_rest & messages.present).tolist(), _CAUSE
        )
        if messages.size > len(values):
            records.record_rows = np.repeat(np.arange(len(values)), sizes)
        return records

    def decode_file(self, blocks: Iterable[bytes]) -> Iterator[tuple[Records, Texts]]:
        """Yields batches of messages, and the bytes of each with its length."""
        rest = b""
        for block in blocks:
            rest += block
            while rest:
                _, parts, is_rest = _split(Payloads.of([rest]))
                if not (messages := parts.take(~is_rest)).size:
                    break
                rest = rest[messages.ends[-1] :]
                written = messages._replace(starts=np.append(0, messages.ends[:-1]))
                yield self._decoder.decode_bare(Payloads(messages), is_rest[~is_rest]), written
            if len(rest) > MAX_RECORD_BYTES + 10:
                raise DataError(f"has a message of over {MAX_RECORD_BYTES:,} bytes, or is damaged")
        if rest:
            raise DataError("is cut short, or does not hold Protobuf messages behind their lengths")


def _split(values: Payloads) -> tuple[Ints, Texts, Flags]:
    """How many parts each value has, the parts, and which of them are a rest and no message."""
    has_rest = np.empty(len(values), np.bool_)
    sizes, parts = split_spans(values.texts, partial(find_messages, *values.texts, has_rest))
    is_rest = np.zeros(parts.size, np.bool_)
    is_rest[np.cumsum(sizes) - 1] = has_rest
    return sizes, parts, is_rest
