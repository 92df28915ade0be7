"""A Protobuf schema from a .proto file or from a compiled descriptor set."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import DecodeError

from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.formats.protobuf.reader import ProtobufReader
from bottomk.records.formats.registry.client import UnusableSchema
from bottomk.records.formats.registry.framing import group_frames
from bottomk.records.formats.schema_files import (
    FRAME_BYTES,
    FileReader,
    SchemaFile,
    read_schema_bytes,
)
from bottomk.records.formats.steps.parts import Part
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads

# What Kafka Connect's schemas import, beyond the files that come with the compiler.
_BUILT_IN = (
    *("confluent/meta.proto", "confluent/type/decimal.proto"),
    *("google/type/date.proto", "google/type/timeofday.proto"),
)
_COMPILE_TIMEOUT_S = 60
_COMPILER_WARNING = re.compile(r"WARNING|W[0-9]{4} |.*: warning: ")


def load_protobuf_schema(location: str) -> SchemaFile:
    """`location` is FILE or FILE:MESSAGE."""
    path, message = Path(location), ""
    if ":" in location and not path.exists():
        name, _, message = location.rpartition(":")
        path = Path(name)
    content = read_schema_bytes(path)
    try:
        files = FileDescriptorSet.FromString(
            _compiled(path) if path.suffix.lower() == ".proto" else content
        ).file
    except DecodeError:
        files = FileDescriptorSet().file
    if not files:
        raise ConfigError(f"{path} is neither a .proto file nor a compiled descriptor set")
    root, full_name = _choose_message(files, message, path)
    for file in files:
        file.ClearField("source_code_info")
    serialised = {file.name: file.SerializeToString() for file in files}
    try:
        ProtobufReader(serialised, root.name, ())
    except UnusableSchema as problem:
        raise ConfigError(f"{path} {problem}; compile it with --include_imports") from None
    return partial(_reader, serialised, root.name, full_name)


def _reader(
    files: dict[str, bytes], root: str, full_name: str, fields: Sequence[FieldPath]
) -> FileReader:
    reader = ProtobufReader(files, root, fields)
    read_bare, bare_scanner = reader.of_message(full_name), reader.scanner_of(full_name)

    def read(value: bytes) -> Any:
        # No field has the number 0, so only a registry's frame begins with a zero byte.
        return read_bare(value) if value[0] else reader.read_indexed(value[FRAME_BYTES:])

    def scan(values: Payloads) -> list[Part]:
        frames = group_frames(values, has_indexes=True)
        parts = frames.scanned(lambda group: reader.scanner_behind(group.indexes))
        if (rows := np.flatnonzero(frames.is_ungrouped)).size:
            bare = values.texts.take(rows)
            parts.append(Part(rows, bare_scanner.scan(bare, ~bare.present)))
        return parts

    bare_scanner.compile_kernels()
    scan(Payloads.of([]))
    return FileReader(read, scan)


def _compiled(path: Path) -> bytes:
    if not find_spec("grpc_tools"):
        raise ConfigError(
            "a .proto file needs an extra that is not installed; in a clone of bottomk, run: "
            "pip install '.[protobuf]'"
        )
    path = path.absolute()
    with tempfile.TemporaryDirectory() as scratch:
        built_in, output = Path(scratch, "built-in"), Path(scratch, "compiled")
        built_in.write_bytes(_built_in_files())
        # An import is relative to the root of the schemas, which may be any folder above this one.
        command = [
            *(sys.executable, "-P", "-m", "grpc_tools.protoc", "--include_imports"),
            *(f"--proto_path={folder}" for folder in path.parents),
            *(f"--descriptor_set_in={built_in}", f"--descriptor_set_out={output}", str(path)),
        ]
        try:
            done = subprocess.run(command, capture_output=True, timeout=_COMPILE_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise ConfigError(f"{path} does not compile within {_COMPILE_TIMEOUT_S} s") from None
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines()
            errors = (line for line in lines if not _COMPILER_WARNING.match(line))
            raise ConfigError(f"{path} does not compile: {next(errors, 'no cause is given'):.300}")
        return output.read_bytes()


def _built_in_files() -> bytes:
    files = FileDescriptorSet()
    for name in _BUILT_IN:
        files.file.add().ParseFromString(
            descriptor_pool.Default().FindFileByName(name).serialized_pb
        )
    return files.SerializeToString()


def _messages(holder: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for message in holder:
        yield (name := f"{prefix}.{message.name}".lstrip(".")), message
        yield from _messages(message.nested_type, name)


def _choose_message(files: Any, wanted: str, path: Path) -> tuple[Any, str]:
    """Returns the file and the full name of the records' type.

    Unless one is named, it is the only message of the last file that no other message holds.
    """
    owners = {
        name: file for file in files for name, _ in _messages(file.message_type, file.package)
    }
    last = files[-1]
    own = [f"{last.package}.{message.name}".lstrip(".") for message in last.message_type]
    if wanted:
        found = [name for name in owners if name == wanted]
        found = found or [name for name in owners if name.endswith(f".{wanted}")]
        if not found:
            raise ConfigError(f"{path} has no message {wanted!r}; {did_you_mean(wanted, own)}")
    else:
        held = {
            field.type_name.lstrip(".")
            for name, message in _messages(last.message_type, last.package)
            for field in message.field
            if not f".{name}.".startswith(f"{field.type_name}.")
        }
        found = [name for name in own if name not in held] or own
    if len(found) != 1:
        raise ConfigError(
            f"say which message the records are, as in --schema {path}:NAME; "
            f"it has {', '.join(found[:20]) or 'none'}"
        )
    return owners[found[0]], found[0]
