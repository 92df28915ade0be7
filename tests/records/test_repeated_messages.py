"""A record's key and headers are not copied for each of the documents in its value."""

import tracemalloc

import pytest

from bottomk.records.formats.decoders import Formats
from bottomk.records.messages import MessageDecoder
from bottomk.records.payloads import ListedMessages, Message
from tests.support.columns import field_path, field_paths

LARGE = b"x" * 100_000


@pytest.mark.parametrize("parts", [{"key": LARGE}, {"headers": [("bottomk.table", LARGE)]}])
def test_memory_does_not_grow_with_documents_times_parts(parts):
    decoder = MessageDecoder(Formats(), field_paths("user"), True)
    messages = ListedMessages([Message(b'{"user":1}' + b" {}" * 999, **parts)])
    decoder.decode(messages)
    tracemalloc.start()
    try:
        records = decoder.decode(messages)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert records.columns[field_path("user")].texts.tolist() == [b"1"] + [b""] * 999
    assert peak < 50 * len(LARGE)
