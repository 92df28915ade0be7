"""Notices a field that no record has, which is nearly always a misspelling."""

from collections import Counter as Tally
from collections.abc import Collection

from bottomk.counting.plan.counters import Counter, Plan
from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.batch import WHOLE_VALUE, Records
from bottomk_kernels.jit import Flags

_MAX_NAMES, _SHOWN_NAMES = 1000, 25
# Sampling field names parses records a second time, so it does not go on for ever.
_MAX_SAMPLES = 50


class FieldWatch:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._unseen = dict.fromkeys(plan.fields)
        self._names: dict[str, None] = {}
        self._samples = self._readable = 0
        self._selected = Tally[str]()
        self._keyless = {counter.name for counter in plan.counters if counter.published}

    def note_keys(self, counter: Counter, selected: Flags, keyed: Flags) -> None:
        if counter.name in self._keyless:
            self._selected[counter.name] += int(selected.sum())
            if keyed.any():
                self._keyless.remove(counter.name)

    def note_fields(self, records: Records) -> None:
        self._readable += records.size - len(records.rejected) - len(records.tombstones)
        for field in list(self._unseen):
            column = records.columns[field]
            if column.arrays or column.texts.present.any():
                del self._unseen[field]
        if self._unseen and self._samples < _MAX_SAMPLES and len(self._names) < _MAX_NAMES:
            self._samples += 1
            self._names |= dict.fromkeys(records.field_names())

    def check(self, min_records: int, strict: Collection[str]) -> list[str]:
        """Raise if a `strict` counter's key is such a field. Return a warning, once, for others."""
        absent = [field for field in self._unseen if field not in self._names]
        if not self._names and WHOLE_VALUE in absent:
            absent.remove(WHOLE_VALUE)
        for counter in self._plan.counters:
            doubtful = counter.name in self._keyless and self._selected[counter.name] >= min_records
            for field in counter.definition.key:
                if doubtful and field in absent and counter.name in strict:
                    raise ConfigError(self._no_key(counter, field))
        if self._readable < min_records:
            return []
        keys = {field for counter in self._plan.counters for field in counter.definition.key}
        waiting = {field for field in keys if self._keyless.intersection(strict)}
        reported = [field for field in absent if field not in waiting]
        for field in reported:
            del self._unseen[field]
        return [
            f"no record so far has a field {field!r}; {self._hint(field)}" for field in reported
        ]

    def _no_key(self, counter: Counter, field: str) -> str:
        if field == WHOLE_VALUE:
            return f"name the field to count with --key; {self._seen()}"
        return (
            f"none of {self._selected[counter.name]:,} records has the key field {field!r}; "
            f"{self._hint(field)}. If it is only rare, add --where '{field} exists'."
        )

    def _hint(self, field: str) -> str:
        return f"{did_you_mean(field, self._names, 'check the name')} ({self._seen()})"

    def _seen(self) -> str:
        names = list(self._names)
        more = ", ..." if len(names) > _SHOWN_NAMES else ""
        return f"fields seen: {', '.join(names[:_SHOWN_NAMES]) or 'none'}{more}"
