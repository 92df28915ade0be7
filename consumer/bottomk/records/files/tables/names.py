"""Which column a field means."""

import unicodedata
from collections.abc import Sequence

from bottomk.errors import ConfigError, DataError, did_you_mean
from bottomk.records.batch import WHOLE_VALUE

_SHOWN_NAMES, _SHOWN_LENGTH = 30, 60


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:_SHOWN_LENGTH]) for name in names[:_SHOWN_NAMES])
    return shown + (", ..." if len(names) > _SHOWN_NAMES else "")


def find_column(field: str, names: Sequence[str]) -> int | None:
    """The column of that name, or else the one that differs only in case and outer spaces."""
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


def no_column(field: str, names: Sequence[str]) -> ConfigError:
    hint = did_you_mean(field, names, "check the name")
    return ConfigError(f"has no column {field!r}, only {listed(names)}; {hint}")
