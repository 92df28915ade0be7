"""Finds the files in folders and globs, and the fields that Hive-style folder names give."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np

from bottomk.errors import ConfigError
from bottomk.records.batch import Column, Note, Records
from bottomk.records.paths import FieldPath
from bottomk.sketch.texts import Texts

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Such a table keeps the files of deleted rows, and only its log says which they are.
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_started_", "_committed_", "__MACOSX")
_WINDOWS_CLUTTER = ("thumbs.db", "desktop.ini")


def is_passed_over(path: str, notes: dict[str, Note]) -> bool:
    """As in Hadoop, a name that begins with a dot or an underscore holds no data.

    One that is not a usual marker gets a note.
    """
    name = os.path.basename(path)
    is_marker = name.startswith("_") and "=" not in name
    if name in _TABLE_LOGS:
        notes[path] = Note(
            f"belongs to a {_TABLE_LOGS[name]} table, whose log is not read, so deleted and "
            "overwritten rows are counted too; export the table to leave them out",
            is_warning=True,
        )
    elif is_marker and not name.startswith(_MARKERS):
        notes[path] = Note("passed over, since its name begins with an underscore")
    return is_marker or name.startswith((".", "~$")) or name.lower() in _WINDOWS_CLUTTER


def find_files(arguments: Iterable[str]) -> tuple[list[str], dict[str, Note]]:
    """Returns the files to read, and by path the notes on what was passed over."""
    files: list[str] = []
    notes: dict[str, Note] = {}
    for argument in arguments:
        if argument == "-" or os.path.exists(argument):
            found = list(_files_at(argument, notes, set()))
        elif glob.escape(argument) != argument:
            found = list(dict.fromkeys(_matches(argument, notes)))
        else:
            raise ConfigError(f"{argument} does not exist")
        if not found:
            raise ConfigError(f"no file to read was found for {argument}")
        files += found
    return files, notes


def _matches(pattern: str, notes: dict[str, Note]) -> Iterator[str]:
    spelled_out, visited = set(PurePath(pattern).parts), set[str]()
    for path in sorted(glob.glob(pattern, recursive=True)):
        matched = [name for name in PurePath(path).parts if name not in spelled_out]
        if not any(is_passed_over(name, notes) for name in matched):
            yield from _files_at(path, notes, visited)


def _files_at(path: str, notes: dict[str, Note], visited: set[str]) -> Iterator[str]:
    if path == "-" or not os.path.isdir(path):
        yield path
        return
    # A link may lead back to a folder above it.
    if (real := os.path.realpath(path)) in visited:
        return
    visited.add(real)
    try:
        names = sorted(os.listdir(path))
    except OSError as error:
        raise ConfigError(f"{path}: cannot be opened: {error.strerror}") from None
    for name in names:
        if not is_passed_over(inner := os.path.join(path, name), notes):
            yield from _files_at(inner, notes, visited)


def folder_values(path: str) -> dict[str, str]:
    """Returns the value of each folder called NAME=VALUE in a path. Hive's null is empty."""
    pairs = (folder.partition("=") for folder in PurePath(path).parts[:-1])
    return {
        _unescaped(name): "" if value == _HIVE_NULL else _unescaped(value)
        for name, equals, value in pairs
        if name and equals
    }


def _unescaped(text: str) -> str:
    return unquote(text).encode(errors="backslashreplace").decode()


def add_folder_fields(
    records: Records, values: Mapping[str, str], fields: Sequence[FieldPath]
) -> None:
    """Fill in the wanted fields that the folders give. A row's own value comes first."""
    for field in fields:
        if field.spelling in values:
            own = records.columns.get(field) or Column(Texts.empty(records.size))
            rows = np.flatnonzero(~own.present)
            given = Texts.repeated(values[field.spelling].encode(), rows.size)
            records.columns[field] = own.patched(rows, Column(given))
