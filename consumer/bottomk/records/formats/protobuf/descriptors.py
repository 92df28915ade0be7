"""Protobuf's file descriptors: from a .proto file, a compiled set, or a registry's answer.

A registry gives either a file's text or its descriptor in base64, and so does `Sources`.
"""

import binascii
import pkgutil
import re
import subprocess
import sys
import tempfile
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# Puts the files that a schema may import without a reference into the default pool.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.formats.registry.client import Sources, UnusableSchema
from bottomk.records.formats.registry.decoder import read_schema_file

ROOT_FILE = "bottomk/root.proto"
# Beyond the files that come with the compiler.
_BUILT_IN = [
    *("confluent/meta.proto", "confluent/type/decimal.proto"),
    *(
        f"google/type/{module.name.removesuffix('_pb2')}.proto"
        for module in pkgutil.iter_modules(import_module("google.type").__path__)
    ),
]
_COMPILE_TIMEOUT_S = 60
_COMPILER_WARNING = re.compile(r"WARNING|W[0-9]{4} |.*: warning: ")
# Registries print a map's entry as a message with this option, which the compiler refuses.
_MAP_ENTRY, _MAP_MARK = re.compile(r"option\s+map_entry\s*=\s*true\s*;"), "_is_map_entry"


def built_in(name: str) -> FileDescriptorProto:
    """Raises KeyError for a file that a schema must bring itself."""
    if name in _BUILT_IN and name.startswith("google/"):
        import_module(name.replace("/", ".").replace(".proto", "_pb2"))
    serialised = descriptor_pool.Default().FindFileByName(name).serialized_pb
    return FileDescriptorProto.FromString(serialised)


def descriptors_of(sources: Sources) -> dict[str, Any]:
    """The files by name, among them ROOT_FILE."""
    files, texts = {}, {}
    for name, text in {**sources.references, ROOT_FILE: sources.text}.items():
        try:
            files[name] = FileDescriptorProto.FromString(b64decode(text.encode(), validate=True))
            files[name].name = name
        except binascii.Error:
            if name not in _BUILT_IN and not name.startswith("google/protobuf/"):
                texts[name] = _MAP_ENTRY.sub(f'reserved "{_MAP_MARK}";', text)
    if not texts:
        return files
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            if not (path := Path(folder, name).resolve()).is_relative_to(Path(folder).resolve()):
                raise UnusableSchema(f"refers to {name!r}, which is no relative path")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        compiled = _compiled([Path(folder, name) for name in texts], [Path(folder)], files)
    for file in compiled:
        for _, message in messages_in(file):
            if _MAP_MARK in message.reserved_name:
                message.options.map_entry = True
    return files | {file.name: file for file in compiled}


def load(location: str) -> Sources:
    """`location` is FILE, FILE:MESSAGE or FILE:*."""
    path, message = Path(location), ""
    if ":" in location and not path.exists():
        name, _, message = location.rpartition(":")
        path = Path(name)
    content = read_schema_file(path)
    try:
        if path.suffix.lower() == ".proto":
            # An import is relative to the root of the schemas, which may be any folder above.
            files = _compiled([path.absolute()], path.absolute().parents, {})
        else:
            files = list(FileDescriptorSet.FromString(content).file)
    except UnusableSchema as problem:
        raise ConfigError(f"{path} {problem}") from None
    except DecodeError:
        files = []
    if not files:
        raise ConfigError(f"{path} is neither a .proto file nor a compiled descriptor set")
    root, full_name = (files[-1], "") if message == "*" else _choose_message(files, message, path)
    texts = {file.name: b64encode(file.SerializeToString()).decode() for file in files}
    return Sources(texts[root.name], texts, "file", message=full_name, is_named=bool(message))


def _compiled(
    paths: Iterable[Path], roots: Iterable[Path], imports: Mapping[str, Any]
) -> list[Any]:
    if not find_spec("grpc_tools"):
        raise ConfigError(
            "a schema in .proto text needs an extra that is not installed; in a clone of bottomk, "
            "run: pip install '.[protobuf]'"
        )
    known = {name: built_in(name) for name in _BUILT_IN} | dict(imports)
    with tempfile.TemporaryDirectory() as scratch:
        given, output = Path(scratch, "given"), Path(scratch, "compiled")
        given.write_bytes(FileDescriptorSet(file=known.values()).SerializeToString())
        command = [
            *(sys.executable, "-P", "-m", "grpc_tools.protoc", "--include_imports"),
            *(f"--proto_path={folder}" for folder in roots),
            *(f"--descriptor_set_in={given}", f"--descriptor_set_out={output}", *map(str, paths)),
        ]
        try:
            done = subprocess.run(command, capture_output=True, timeout=_COMPILE_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise ConfigError(f"a schema does not compile within {_COMPILE_TIMEOUT_S} s") from None
        if done.returncode < 0:
            raise ConfigError(f"the Protobuf compiler was stopped by signal {-done.returncode}")
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines()
            errors = (line for line in lines if not _COMPILER_WARNING.match(line))
            raise UnusableSchema(f"does not compile: {next(errors, 'no cause is given'):.300}")
        return list(FileDescriptorSet.FromString(output.read_bytes()).file)


def messages_in(file: Any) -> list[tuple[str, Any]]:
    """Every message type of a file, with its full name. The outer ones come first."""
    found = [(f"{file.package}.{each.name}".lstrip("."), each) for each in file.message_type]
    for name, message in found:
        found += [(f"{name}.{inner.name}", inner) for inner in message.nested_type]
    return found


def _choose_message(files: Any, wanted: str, path: Path) -> tuple[Any, str]:
    """Returns the file and the full name of the records' type.

    Unless one is named, it is the only message of the last file that no other message holds.
    """
    owners = {name: file for file in files for name, _ in messages_in(file)}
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
            for name, message in messages_in(last)
            for field in message.field
            if not f".{name}.".startswith(f"{field.type_name}.")
        }
        found = [name for name in own if name not in held] or own
    if len(found) != 1:
        raise ConfigError(
            f"say which message the records are, as in --schema {path}:NAME; "
            f"it has {', '.join(found[:20]) or 'none'}. With :*, each record's frame says which"
        )
    return owners[found[0]], found[0]
