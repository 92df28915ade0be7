"""Finds the column of a table that a field means."""

import unicodedata
from collections.abc import Collection, Sequence

from bottomk.errors import ConfigError, DataError, did_you_mean
from bottomk.records.paths import WHOLE_VALUE, FieldPath

_SHOWN_NAMES, _SHOWN_LENGTH = 30, 60


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def listed(names: Sequence[str]) -> str:
    first = ", ".join(repr(name[:_SHOWN_LENGTH]) for name in names[:_SHOWN_NAMES])
    return first + (", ..." if len(names) > _SHOWN_NAMES else "")


def find_places(
    fields: Sequence[FieldPath], names: Sequence[str], optional: Collection[str]
) -> dict[FieldPath, tuple[int, FieldPath]]:
    """Returns for each field the column that it starts in, and the rest of its path."""
    places = {}
    for field in fields:
        for name, rest in field.heads:
            if (at := _find_column(name, names)) is not None:
                places[field] = at, rest
                break
        else:
            if field.spelling not in optional:
                raise _no_column(str(field), names)
    return places


def _find_column(field: str, names: Sequence[str]) -> int | None:
    """A column of that very name comes before one that differs in case or outer spaces."""
    if field == WHOLE_VALUE:
        if len(names) > 1:
            raise ConfigError(f"has the columns {listed(names)}; choose one with --key")
        return 0 if names else None
    places = [at for at, name in enumerate(names) if name == field]
    places = places or [at for at, name in enumerate(names) if folded(name) == folded(field)]
    if len(places) > 1:
        raise same_name(field, *places[:2])
    return places[0] if places else None


def same_name(name: str, first: int, second: int) -> DataError:
    return DataError(f"columns {first + 1} and {second + 1} are both called {name!r}; rename one")


def _no_column(field: str, names: Sequence[str]) -> ConfigError:
    hint = did_you_mean(field, names, "check the name, or give --columns if it has no header")
    return ConfigError(f"has no column {field!r}, only {listed(names)}; {hint}")
