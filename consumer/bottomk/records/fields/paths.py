"""The syntax of a path: names joined by dots, with indexes such as [0] and [-1].

A name may itself hold dots or brackets, so a path can be cut in several ways, and the record
decides which one applies. The paths that readers are asked for can also hold two steps that no
user types: EACH goes into every element of an array, and WHOLE makes one text of a value.
"""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from bottomk.records.batch import WHOLE_VALUE

EACH, WHOLE = "\0each", "\0whole"
RECORD_KEY, TOPIC, HEADER = "@key", "@topic", "@header."
INDEX = r"\[-?[0-9]{1,9}\]"

_CUT = re.compile(rf"\.|(?<=[^.])(?=(?:{INDEX})+(?:\.|\Z))")
_MARKER = re.compile(rf"(?:(.*?)\.)??({EACH}|{WHOLE})(?:(?:\.|(?=\[))(.*))?", re.DOTALL)


def is_metadata(path: str) -> bool:
    return path == TOPIC or path.startswith(HEADER) or splits(path)[0][0] == RECORD_KEY


@lru_cache(maxsize=1024)
def splits(path: str) -> tuple[tuple[str, str | None], ...]:
    """Each way to cut a name off the front, shortest first, with the rest or None."""
    cuts = [(path[: cut.start()], path[cut.end() :]) for cut in _CUT.finditer(path)]
    return (*cuts, (path, None))


def steps(path: str) -> list[str]:
    return _CUT.split(path)


@lru_cache(maxsize=1024)
def index_of(step: str) -> int | None:
    return int(step[1:-1]) if re.fullmatch(INDEX, step) else None


def joined(*paths: str | None) -> str | None:
    """One path after another. None is the path that leads nowhere further."""
    whole = None
    for path in paths:
        if whole is None or path is None:
            whole = path if whole is None else whole
        else:
            whole += path if index_of(splits(path)[0][0]) is not None else f".{path}"
    return whole


def around_marker(path: str) -> tuple[str | None, str | None, str | None]:
    """The path before the first EACH or WHOLE, that step, and the path after it."""
    match = _MARKER.fullmatch(path)
    return (match[1], match[2], match[3]) if match else (path, None, None)


def heads(field: str) -> Iterator[tuple[str, str]]:
    """For a reader with fixed columns: each column that a field may start in, and the rest.

    The longest name comes first. The rest is empty if the name is the whole field.
    """
    yield from ((name, rest or "") for name, rest in reversed(splits(field)) if rest != "")
    first = splits(field)[0][0]
    if first in (EACH, WHOLE) or index_of(first) is not None:
        yield WHOLE_VALUE, field


def shown(field: str) -> str:
    """A field as its user wrote it."""
    return joined(*(step for step in steps(field) if step not in (EACH, WHOLE))) or WHOLE_VALUE


class _EveryName(frozenset[str]):
    def __contains__(self, _name: object) -> bool:
        return True


def names_in(fields: Iterable[str]) -> frozenset[str]:
    """The names that a reader must convert to give these fields. `whole` needs every name."""
    names = frozenset(name for field in fields for name in (*field.split("."), *steps(field)))
    return _EveryName(names) if WHOLE in names else names
