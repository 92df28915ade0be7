"""Finds the files in folders and globs, and the fields that Hive-style folder names give."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from urllib.parse import unquote

from bottomk.errors import ConfigError
from bottomk.records.files.chunk import Caution

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Such a table keeps the files of deleted rows, and only its log says which they are.
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_started_", "_committed_", "__MACOSX")
_WINDOWS_CLUTTER = ("thumbs.db", "desktop.ini")


def is_passed_over(name: str) -> bool:
    """As in Hadoop, a name that begins with a dot or an underscore holds no data."""
    is_marker = name.startswith("_") and "=" not in name
    return is_marker or name.startswith((".", "~$")) or name.lower() in _WINDOWS_CLUTTER


def passed_over_note(name: str) -> str | None:
    """Returns what to tell the user about a name that is passed over, unless it is a usual one."""
    if name in _TABLE_LOGS:
        return Caution(
            f"belongs to a {_TABLE_LOGS[name]} table, whose log is not read, so deleted and "
            "overwritten rows are counted too; export the table to leave them out"
        )
    if name.startswith("_") and not name.startswith(_MARKERS):
        return "passed over, since its name begins with an underscore"
    return None


def find_files(arguments: Iterable[str]) -> tuple[list[str], dict[str, str]]:
    """Returns the files to read, and by path the notes on what was passed over."""
    files: list[str] = []
    notes: dict[str, str] = {}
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


def _matches(pattern: str, notes: dict[str, str]) -> Iterator[str]:
    spelled_out, visited = set(PurePath(pattern).parts), set[str]()
    for path in sorted(glob.glob(pattern, recursive=True)):
        matched = [name for name in PurePath(path).parts if name not in spelled_out]
        if not (passed_over := next(filter(is_passed_over, matched), None)):
            yield from _files_at(path, notes, visited)
        elif note := passed_over_note(passed_over):
            notes[passed_over] = note


def _files_at(path: str, notes: dict[str, str], visited: set[str]) -> Iterator[str]:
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
        inner = os.path.join(path, name)
        if not is_passed_over(name):
            yield from _files_at(inner, notes, visited)
        elif note := passed_over_note(name):
            notes[inner] = note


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
