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
    def __init__(self, schema: str | None, fields: Sequence[FieldPath]) -> None:
        if not schema:
            raise ConfigError("--format protobuf-delimited needs --schema FILE")
        self._decoder = SchemaDecoder(PROTOBUF, schema, "value", fields)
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

    def decode_file(self, blocks: Iterable[bytes]) -> Iterator[Records]:
        rest = b""
        for block in blocks:
            rest += block
            while (found := _split(Payloads.of([rest])))[2].size > found[2].sum():
                _, messages, is_rest = found
                rest = b"".join(messages.take(is_rest).tolist())
                yield self._decoder.decode_bare(
                    Payloads(messages.take(~is_rest)), is_rest[~is_rest]
                )
            if len(rest) > MAX_RECORD_BYTES + 10:
                raise DataError(
                    f"a message's length is over the limit of {MAX_RECORD_BYTES:,} bytes"
                )
        if rest:
            raise DataError("its last message is cut short, or it does not hold delimited Protobuf")


def _split(values: Payloads) -> tuple[Ints, Texts, Flags]:
    """How many parts each value has, the parts, and which of them are a rest and no message."""
    has_rest = np.empty(len(values), np.bool_)
    sizes, parts = split_spans(values.texts, partial(find_messages, *values.texts, has_rest))
    is_rest = np.zeros(parts.size, np.bool_)
    is_rest[np.cumsum(sizes) - 1] = has_rest
    return sizes, parts, is_rest
