"""Records as confluent-kafka's serialisers and Kafka Connect write them."""

import json
from collections.abc import Callable
from typing import Any

from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pool, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message_factory import GetMessageClass

from bottomk.records.payloads import Message

Write = Callable[[Any], Message]
_SCALARS = ("bool", "bytes", "double", "float", "string")
_SCALARS += tuple(
    f"{kind}{bits}" for kind in ("int", "uint", "sint", "fixed", "sfixed") for bits in (32, 64)
)


class Serialisers:
    """Each method gives a function from a datum to a message that has it as its value or key."""

    def __init__(self, url: str, part: str = "value", in_header: bool = False) -> None:
        self._client = SchemaRegistryClient({"url": url})
        self._part = part
        self._settings: dict[str, Any] = {"subject.name.strategy.type": "TOPIC"}
        if in_header:
            self._settings["schema.id.serializer"] = header_schema_id_serializer

    def avro(self, schema: Any, references: tuple[SchemaReference, ...] = ()) -> Write:
        # The serialiser takes a primitive type only in its long form.
        schema = {"type": schema} if isinstance(schema, str) else schema
        registered = Schema(json.dumps(schema), "AVRO", list(references))
        return self._writer(AvroSerializer(self._client, registered, conf=self._settings))

    def avro_reference(self, schema: Any, *references: SchemaReference) -> SchemaReference:
        name = schema["name"]
        self._client.register_schema(name, Schema(json.dumps(schema), "AVRO", list(references)))
        return SchemaReference(name, name, 1)

    def protobuf(self, message_class: Any) -> Write:
        write = self._writer(ProtobufSerializer(message_class, self._client, self._settings))
        return lambda fields: write(message_class(**fields))

    def json_schema(self) -> Write:
        return self._writer(JSONSerializer('{"title": "Any"}', self._client, conf=self._settings))

    def _writer(self, serialiser: Any) -> Write:
        def write(datum: Any) -> Message:
            context = SerializationContext("events", self._part, [])
            payload = serialiser(datum, context)
            return Message(**{self._part: payload}, headers=context.headers or None)

        return write


def avro_record(name: str, /, **fields: Any) -> dict[str, Any]:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def connect_envelope(payload: Any, schema: Any = None) -> bytes:
    return json.dumps({"schema": schema, "payload": payload}).encode()


def proto_message(name: str, /, *more: str, **fields: str) -> str:
    """A message's descriptor as text. A field is "[repeated] TYPE [more of its descriptor]"."""
    lines = [f'name: "{name}"', *more]
    for number, (field, spelled) in enumerate(fields.items(), 1):
        label = "LABEL_REPEATED" if spelled.startswith("repeated ") else "LABEL_OPTIONAL"
        kind, _, rest = spelled.removeprefix("repeated ").partition(" ")
        typed = f"type: TYPE_{kind.upper()}" if kind in _SCALARS else f'type_name: "{kind}"'
        lines.append(f'field {{ name: "{field}" number: {number} label: {label} {typed} {rest} }}')
    return "{ " + " ".join(lines) + " }"


def proto_classes(*files: str) -> Callable[[str], Any]:
    """Message classes by full name, from file descriptors as text, without protoc."""
    pool = descriptor_pool.DescriptorPool()
    for text in files:
        file = text_format.Parse(text, FileDescriptorProto())
        for name in file.dependency:
            if name.startswith(("google/", "confluent/")):
                built_in = descriptor_pool.Default().FindFileByName(name)
                pool.AddSerializedFile(built_in.serialized_pb)
        pool.AddSerializedFile(file.SerializeToString())
    return lambda name: GetMessageClass(pool.FindMessageTypeByName(name))


def proto_class(**fields: str) -> Any:
    """The only message of a proto3 file."""
    message = proto_message("Event", **fields)
    return proto_classes(f'name: "event.proto" syntax: "proto3" message_type {message}')("Event")
