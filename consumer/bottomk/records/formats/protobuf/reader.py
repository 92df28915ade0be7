"""Protobuf records, read with message classes that are built from the registry's descriptors."""

import binascii
from base64 import b64decode
from functools import lru_cache
from typing import Any

# Puts the files that a schema may import without a reference into the default pool.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from bottomk.errors import ConfigError
from bottomk.records.formats.protobuf.documents import Convert, Converters
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import Reader

_ROOT_FILE = "bottomk/root.proto"
_MAX_INDEXES = 100


def protobuf_reader(sources: Sources, names: frozenset[str]) -> Reader:
    pool = descriptor_pool.DescriptorPool()
    try:
        file = _add_file(pool, _ROOT_FILE, {**sources.references, _ROOT_FILE: sources.text}, {})
    except (DecodeError, KeyError, RecursionError, TypeError) as error:
        raise UnusableSchema(f"is not a Protobuf schema that can be read: {error!r:.200}") from None
    converters = Converters(names)

    @lru_cache(maxsize=1024)
    def message_type(indexes: tuple[int, ...]) -> tuple[Any, Convert]:
        candidates, path = file.message_type, [file.package] if file.package else []
        for index in indexes:
            if index >= len(candidates):
                raise ValueError("its message index names no message")
            path.append(candidates[index].name)
            candidates = candidates[index].nested_type
        descriptor = pool.FindMessageTypeByName(".".join(path))
        return GetMessageClass(descriptor).FromString, converters.of_message(descriptor)

    def read(body: bytes) -> Any:
        indexes, start = _message_indexes(body)
        parse, convert = message_type(indexes)
        try:
            return convert(parse(body[start:]))
        except (DecodeError, RecursionError):
            raise ValueError("its bytes do not fit the schema") from None

    return read


def _add_file(pool: Any, name: str, texts: dict[str, str], added: dict[str, Any]) -> Any:
    if name not in added:
        if name in texts:
            file = FileDescriptorProto.FromString(_descriptor_bytes(texts[name]))
        else:
            built_in = descriptor_pool.Default().FindFileByName(name)
            file = FileDescriptorProto.FromString(built_in.serialized_pb)
        file.name = name
        for dependency in file.dependency:
            _add_file(pool, dependency, texts, added)
        pool.Add(file)
        added[name] = file
    return added[name]


def _descriptor_bytes(text: str) -> bytes:
    try:
        return b64decode(text.encode(), validate=True)
    except binascii.Error:
        raise ConfigError(
            "the registry gives Protobuf schemas only as text; --format protobuf needs one that "
            "answers `?format=serialized`, as Confluent's does"
        ) from None


def _message_indexes(body: bytes) -> tuple[tuple[int, ...], int]:
    """The path to the record's message type in its file, and where the message starts."""
    if body[:1] == b"\0":
        return (0,), 1
    count, at = _index(body, 0)
    if not 0 < count <= _MAX_INDEXES:
        raise ValueError("its message indexes are damaged")
    indexes = []
    for _ in range(count):
        index, at = _index(body, at)
        indexes.append(index)
    return tuple(indexes), at


def _index(body: bytes, start: int) -> tuple[int, int]:
    """A zigzag varint that is not negative, and where it ends."""
    zigzag = 0
    for offset, byte in enumerate(body[start : start + 5]):
        zigzag |= (byte & 0x7F) << 7 * offset
        if byte < 0x80:
            if zigzag & 1:
                break
            return zigzag >> 1, start + offset + 1
    raise ValueError("its message indexes are damaged")
