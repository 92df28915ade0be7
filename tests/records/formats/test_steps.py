"""The Avro and Protobuf kernels against their libraries, on random schemas and damaged records."""

import json
from decimal import Decimal
from itertools import count
from random import Random

import pytest
from google.protobuf import timestamp_pb2, wrappers_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from scripts.fuzz.schema_targets import avro_bytes, compare_with_library, reader_of
from tests.support.serialisers import avro_record, proto_classes, proto_message

pytestmark = pytest.mark.parser

TEXTS = ["", "a", "42", "blåbær", "😀" * 3, "x" * 200, '{"a": 1}']
FLOATS = [0.0, -0.0, 42.0, 0.1, -1.5, 1e-7, 123456.789, 1e22, 1 / 3, float("inf"), float("nan")]


def integer(random, bits):
    return random.getrandbits(random.choice([1, 7, bits - 1, bits // 2])) * random.choice([1, -1])


def several(make):
    return lambda random: [make(random) for _ in range(random.randrange(4))]


def keyed(make):
    return lambda random: {key: make(random) for key in random.sample("xyz", 2)}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


AVRO_SCALARS = [
    ("boolean", lambda random: random.random() < 0.5),
    ("int", lambda random: integer(random, 32)),
    ("long", lambda random: integer(random, 64)),
    *((kind, lambda random: random.choice(FLOATS)) for kind in ("float", "double")),
    *[("string", lambda random: random.choice(TEXTS))] * 3,
    ("bytes", lambda random: random.randbytes(3)),
    (logical("int", "date"), lambda random: integer(random, 32)),
    (logical("int", "time-millis"), lambda random: random.randrange(86_400_000)),
    *(
        (logical("long", name), lambda random: integer(random, random.choice([42, 52, 64])))
        for name in ("timestamp-millis", "timestamp-micros", "local-timestamp-nanos")
    ),
    (
        {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
        lambda random: integer(random, 52),
    ),
    (
        logical("bytes", "decimal", precision=25, scale=3),
        lambda random: Decimal(integer(random, 70)) / 1000,
    ),
]


def avro_type(random, names, depth):
    """Returns a type, a maker of its values, and the paths into it."""
    kinds = ["scalar"] * 4 + ["enum", "uuid"] + ["record", "array", "map", "union"] * (depth < 3)
    match random.choice(kinds) if depth else "record":
        case "scalar":
            return *random.choice(AVRO_SCALARS), [""]
        case "enum":
            kind = {"type": "enum", "name": next(names), "symbols": ["A", "BB", "CCC"]}
            return kind, lambda random: random.choice(kind["symbols"]), [""]
        case "uuid":
            return (
                logical("fixed", "uuid", name=next(names), size=16),
                lambda random: random.randbytes(16),
                [""],
            )
        case "record":
            fields = {name: avro_type(random, names, depth + 1) for name in "abcd"}
            return (
                avro_record(next(names), **{name: each[0] for name, each in fields.items()}),
                lambda random: {name: each[1](random) for name, each in fields.items()},
                [f".{name}{path}" for name, each in fields.items() for path in each[2]],
            )
        case container:
            kind, make, paths = avro_type(random, names, depth + 1)
    if container == "array":
        return (
            {"type": "array", "items": kind},
            several(make),
            [*paths, *(f".[]{path}" for path in paths if "[]" not in path)],
        )
    if container == "map":
        return (
            {"type": "map", "values": kind},
            keyed(make),
            [".x" + path for path in paths],
        )
    kind = kind if isinstance(kind, list) else ["null", kind]
    return kind, lambda random: random.choice([None, make(random)]), paths


def damaged(random, values):
    value, at = random.choice(values), random.randrange(max(map(len, values)) + 1)
    at %= len(value) + 1
    byte = bytes([random.choice([0, 1, 0x7F, 0x80, 0xFF, random.randrange(256)])])
    return random.choice(
        [
            value[:at],
            value[:at] + byte + value[at + 1 :],
            value[:at] + byte * random.choice([1, 11]) + value[at:],
            value + random.choice(values),
        ]
    )


def share_read_by_kernel(random, reader, values):
    compare_with_library(reader, [*values[:5], *(damaged(random, values) for _ in range(150))])
    return compare_with_library(reader, values) / len(values)


def test_avro():
    shares = []
    for seed in range(150):
        random = Random(seed)
        schema, make, paths = avro_type(random, (f"T{number}" for number in count()), 0)
        fields = list({random.choice(paths)[1:]: None for _ in range(2)})
        reader = reader_of("avro", json.dumps(schema), ".avsc", fields)
        values = [avro_bytes(schema, make(random)) for _ in range(30)]
        shares.append(share_read_by_kernel(random, reader, values))
    assert sum(shares) / len(shares) > 0.5


PROTO_SCALARS = {
    **dict.fromkeys(("int32", "sint32", "sfixed32"), lambda random: integer(random, 32)),
    **dict.fromkeys(("int64", "sint64", "sfixed64"), lambda random: integer(random, 64)),
    **dict.fromkeys(("uint32", "fixed32"), lambda random: abs(integer(random, 33))),
    **dict.fromkeys(("uint64", "fixed64"), lambda random: abs(integer(random, 65))),
    **dict.fromkeys(("float", "double"), lambda random: random.choice(FLOATS)),
    "bool": lambda random: random.random() < 0.5,
    "string": lambda random: random.choice(TEXTS),
    "bytes": lambda random: random.randbytes(3),
    ".Kind": lambda random: random.choice([0, 5]),
    ".google.protobuf.Timestamp": lambda random: {
        "seconds": integer(random, 40),
        "nanos": random.choice([0, 999, 250_000_000]),
    },
    ".google.protobuf.Int64Value": lambda random: {"value": integer(random, 64)},
}
PROTO_DEFAULTS = {"int32": -7, "float": 0.1, "bool": "true", "string": "DK", ".Kind": "B"}


def proto_type(random, syntax, name, messages, depth=0):
    """Adds a message type, and returns a maker of its values and the paths into it."""
    fields, makers, paths, nested = {}, {}, [], []
    for field in "abcde":
        kind, inner = random.choice(list(PROTO_SCALARS)), [""]
        make = PROTO_SCALARS[kind]
        if depth < 2 and random.random() < 0.25:
            kind = f".{name}{field}"
            make, inner = proto_type(random, syntax, kind[1:], messages, depth + 1)
        match "oneof" if field in "de" else random.choice(["plain", "plain", "repeated", "map"]):
            case "oneof":
                kind += " oneof_index: 0"
            case "plain" if syntax == "proto2" and kind in PROTO_DEFAULTS:
                kind += f' default_value: "{PROTO_DEFAULTS[kind]}"'
            case "repeated":
                kind, inner = (
                    f"repeated {kind}",
                    [*inner, *(f".[]{each}" for each in inner if "[]" not in each)],
                )
                make = several(make)
            case "map" if "." not in kind:
                entry = f"{field.upper()}Entry"
                nested.append(
                    "nested_type "
                    + proto_message(entry, "options { map_entry: true }", key="string", value=kind)
                )
                kind, inner = f"repeated .{name}.{entry}", [".x"]
                make = keyed(make)
        fields[field], makers[field] = kind, make
        paths += [f".{field}{path}" for path in inner]
    messages.append(proto_message(name, 'oneof_decl { name: "one" }', *nested, **fields))
    return lambda random: {
        field: makers[field](random) for field in random.sample("abcde", 4)
    }, paths


@pytest.mark.parametrize("syntax", ["proto2", "proto3"])
def test_protobuf(syntax):
    shares = []
    for seed in range(80):
        random, messages = Random(seed), []
        make, paths = proto_type(random, syntax, "Root", messages)
        root = proto_classes(
            f'name: "root.proto" syntax: "{syntax}" '
            'dependency: ["google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto"] '
            'enum_type { name: "Kind" value { name: "A" number: 0 } value { name: "B" number: 5 } }'
            + "".join(f" message_type {message}" for message in messages)
        )("Root")
        files = FileDescriptorSet()
        for file in timestamp_pb2.DESCRIPTOR, wrappers_pb2.DESCRIPTOR, root.DESCRIPTOR.file:
            file.CopyToProto(files.file.add())
        fields = list({random.choice(paths)[1:]: None for _ in range(2)})
        reader = reader_of("protobuf", files.SerializeToString(), ".desc", fields, "Root")
        values = [root(**make(random)).SerializeToString() for _ in range(30)]
        shares.append(share_read_by_kernel(random, reader, values))
    assert sum(shares) / len(shares) > 0.5
