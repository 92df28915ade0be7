"""Reads Protobuf records, with message classes that are built from descriptors."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FieldDescriptorProto
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from bottomk.records.formats.protobuf import descriptors
from bottomk.records.formats.protobuf.compiler import protobuf_scanner
from bottomk.records.formats.protobuf.documents import Converters, field_meta
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import Reader, SchemaFormat
from bottomk.records.formats.registry.framing import Frame
from bottomk.records.paths import FieldPath, names_in


class ProtobufReader:
    def __init__(self, sources: Sources, fields: Sequence[FieldPath], legacy: bool = False) -> None:
        self._sources, self._fields, self._legacy = sources, fields, legacy
        self._pool, self._names = descriptor_pool.DescriptorPool(), names_in(fields)
        self._added: dict[str, Any] = {}
        self.tags: dict[str, list[str]] = {}
        try:
            self._files = descriptors.descriptors_of(sources)
            self._root = self._add_file(descriptors.ROOT_FILE)
        except (DecodeError, KeyError, OSError, RecursionError, TypeError) as error:
            hint = "; compile it with --include_imports" * (sources.origin == "file")
            raise UnusableSchema(
                f"is not a Protobuf schema that can be read: {error!r:.200}{hint}"
            ) from None
        self._converters = Converters(self._names, legacy)
        self._reader_of = cache(self._make_reader)

    def reader(self, frame: Frame) -> Reader:
        chosen = self._sources.message
        name = chosen if frame.message is None else self._name_at(frame.message)
        # A name is sure, but an index counts in the writer's file, which may differ from ours.
        is_doubtful = chosen not in ("", name) and not isinstance(frame.message, str)
        used = chosen if is_doubtful and self._sources.is_named and not self._legacy else name
        if not used:
            raise ValueError("its frame names no message of the schema")
        warning = (
            f"some records have the index of {name or 'no message'} in the file of --schema, and "
            f"not of {chosen}; they are read as {used}. Write FILE:MESSAGE if all records are one "
            "message, or FILE:* if the indexes are right"
        )
        return self._reader_of(used)._replace(warning=warning * is_doubtful)

    def _name_at(self, message: tuple[int, ...] | str | int) -> str:
        """The full name of the type that a frame names, or the empty text."""
        found = dict(descriptors.messages_in(self._root))
        if isinstance(message, int):
            return "".join(sorted(found)[message : message + 1])
        name, candidates = self._root.package, self._root.message_type
        for index in () if isinstance(message, str) else message:
            if index >= len(candidates):
                return ""
            name, candidates = f"{name}.{candidates[index].name}", candidates[index].nested_type
        name = (f"{name}.{message}" if isinstance(message, str) else name).lstrip(".")
        return name if name in found else ""

    def _make_reader(self, full_name: str) -> Reader:
        descriptor = self._pool.FindMessageTypeByName(full_name)
        parse = GetMessageClass(descriptor).FromString
        convert = self._converters.of_message(descriptor)

        def read(body: bytes) -> Any:
            try:
                return convert(parse(body))
            except (DecodeError, RecursionError):
                raise ValueError("its bytes do not fit the schema") from None

        return Reader(read, protobuf_scanner(descriptor, self._fields, self._legacy))

    def _add_file(self, name: str) -> Any:
        if name not in self._added:
            file = self._files[name] if name in self._files else descriptors.built_in(name)
            for dependency in file.dependency:
                self._add_file(dependency)
            messages = descriptors.messages_in(file)
            if file.package.startswith(("google.", "confluent")):
                messages = []
            for _, message in messages:
                for field in () if message.options.map_entry else message.field:
                    # Declared as bytes, a string is not checked, so a bad byte costs no record.
                    is_string = field.type == FieldDescriptorProto.TYPE_STRING
                    if is_string and field.name not in self._names and not field.options.ByteSize():
                        field.type = FieldDescriptorProto.TYPE_BYTES
                        field.ClearField("default_value")
            self._pool.Add(file)
            self._added[name] = file
            for full_name, _ in messages:
                for field in self._pool.FindMessageTypeByName(full_name).fields:
                    if field.name in self._names:
                        self.tags[field.full_name] = list(field_meta(field).tags)
        return self._added[name]


PROTOBUF = SchemaFormat(
    "protobuf", ProtobufReader, descriptors.load, lambda: protobuf_scanner(None, ())
)
