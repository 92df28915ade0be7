"""Reads Protobuf records, with message classes that are built from descriptors."""

import binascii
from base64 import b64decode
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

# Puts the files that a schema may import without a reference into the default pool.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from bottomk.errors import ConfigError
from bottomk.records.formats.protobuf.compiler import protobuf_scanner
from bottomk.records.formats.protobuf.documents import Converters
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import RegisteredFormat, RegisteredReader
from bottomk.records.formats.schema_files import Reader
from bottomk.records.formats.steps.scanner import Scanner
from bottomk.records.paths import FieldPath, names_in

_ROOT_FILE = "bottomk/root.proto"
_MAX_INDEXES = 100


class ProtobufReader:
    """`files` holds serialised file descriptors by name, and `root` names the records' own."""

    def __init__(self, files: Mapping[str, bytes], root: str, fields: Sequence[FieldPath]) -> None:
        self._pool, self._files = descriptor_pool.DescriptorPool(), files
        self._fields, self._names = fields, names_in(fields)
        self._added: dict[str, Any] = {}
        try:
            self._root = self._add_file(root)
        except (DecodeError, KeyError, RecursionError, TypeError) as error:
            raise UnusableSchema(
                f"is not a Protobuf schema that can be read: {error!r:.200}"
            ) from None
        self._converters = Converters(self._names)
        self._reader_at = lru_cache(maxsize=1024)(self._find_reader)
        self.scanner_behind = lru_cache(maxsize=1024)(self._find_scanner)

    def of_message(self, full_name: str) -> Reader:
        descriptor = self._pool.FindMessageTypeByName(full_name)
        parse = GetMessageClass(descriptor).FromString
        convert = self._converters.of_message(descriptor)

        def read(body: bytes) -> Any:
            try:
                return convert(parse(body))
            except (DecodeError, RecursionError):
                raise ValueError("its bytes do not fit the schema") from None

        return read

    def scanner_of(self, full_name: str) -> Scanner:
        return protobuf_scanner(self._pool.FindMessageTypeByName(full_name), self._fields)

    def read_indexed(self, body: bytes) -> Any:
        """Reads a message behind the indexes by which a registry's serialiser names its type."""
        indexes, start = _message_indexes(body)
        return self._reader_at(indexes)(body[start:])

    def _find_reader(self, indexes: tuple[int, ...]) -> Reader:
        return self.of_message(self._name_at(indexes))

    def _find_scanner(self, written: bytes) -> Scanner | None:
        """Returns None unless the bytes are exactly the indexes of a message."""
        try:
            indexes, end = _message_indexes(written)
            name = self._name_at(indexes)
        except ValueError:
            return None
        return self.scanner_of(name) if end == len(written) else None

    def _name_at(self, indexes: tuple[int, ...]) -> str:
        file = self._root
        candidates, path = file.message_type, [file.package] if file.package else []
        for index in indexes:
            if index >= len(candidates):
                raise ValueError("its message index names no message")
            path.append(candidates[index].name)
            candidates = candidates[index].nested_type
        return ".".join(path)

    def _add_file(self, name: str) -> Any:
        if name not in self._added:
            serialised = self._files.get(name)
            if serialised is None:
                serialised = descriptor_pool.Default().FindFileByName(name).serialized_pb
            file = FileDescriptorProto.FromString(serialised)
            file.name = name
            for dependency in file.dependency:
                self._add_file(dependency)
            if not file.package.startswith(("google.", "confluent")):
                self._skip_unwanted_strings(file.message_type)
            self._pool.Add(file)
            self._added[name] = file
        return self._added[name]

    def _skip_unwanted_strings(self, messages: Any) -> None:
        """Declared as bytes, a string is not checked, so a bad byte in it costs no record."""
        for message in messages:
            if not message.options.map_entry:
                for field in message.field:
                    is_string = field.type == FieldDescriptorProto.TYPE_STRING
                    if is_string and field.name not in self._names and not field.options.ByteSize():
                        field.type = FieldDescriptorProto.TYPE_BYTES
                        field.ClearField("default_value")
                self._skip_unwanted_strings(message.nested_type)


def _registered_reader(sources: Sources, fields: Sequence[FieldPath]) -> RegisteredReader:
    texts = {**sources.references, _ROOT_FILE: sources.text}
    files = {name: _descriptor_bytes(text) for name, text in texts.items()}
    reader = ProtobufReader(files, _ROOT_FILE, fields)
    return RegisteredReader(reader.read_indexed, reader.scanner_behind)


PROTOBUF = RegisteredFormat(
    "protobuf", _registered_reader, lambda: protobuf_scanner(None, ()), has_indexes=True
)


def _descriptor_bytes(text: str) -> bytes:
    try:
        return b64decode(text.encode(), validate=True)
    except binascii.Error:
        raise ConfigError(
            "the registry gives Protobuf schemas only as text; --format protobuf needs one that "
            "answers `?format=serialized`, as Confluent's does, or else --schema FILE"
        ) from None


def _message_indexes(body: bytes) -> tuple[tuple[int, ...], int]:
    """Returns the path to the record's message type in its file, and where the message starts."""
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
    """Returns a zigzag varint that is not negative, and where it ends."""
    zigzag = 0
    for offset, byte in enumerate(body[start : start + 5]):
        zigzag |= (byte & 0x7F) << 7 * offset
        if byte < 0x80:
            if zigzag & 1:
                break
            return zigzag >> 1, start + offset + 1
    raise ValueError("its message indexes are damaged")
