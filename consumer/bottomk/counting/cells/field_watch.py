"""Notices fields that do not fit the data: a misspelling, an object as a key, a missing --each."""

from collections import Counter as Tally
from collections.abc import Collection
from itertools import chain, takewhile

import numpy as np

from bottomk.counting.cells.routing import Routed
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.batch import AN_OBJECT, NESTED_ARRAY, Records
from bottomk.records.fields.documents import FIRST_ELEMENT
from bottomk.records.fields.evaluation import Scope
from bottomk.records.fields.tree import fields_in
from bottomk.records.paths import EACH, WHOLE_VALUE, FieldPath

_MAX_NAMES, _SHOWN_NAMES = 1000, 25
# Sampling field names parses records a second time, so it does not go on for ever.
_MAX_SAMPLES = 50
_ARRAYS = "arrays"


class FieldWatch:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._unseen = dict.fromkeys(plan.fields)
        # The fields under --each for which some record has had an element.
        self._with_elements: set[FieldPath] = set()
        self._names: dict[str, None] = {}
        self._samples = self._readable = 0
        self._selected = Tally[str]()
        self._keyless = {counter.name for counter in plan.counters if counter.published}
        # For a counter that has had no key yet: a key field that is an object, and which kind.
        self._object_keys: dict[str, tuple[str, str]] = {}
        self._shared_arrays = [pair for each in plan.counters for pair in _shared_paths(each)]
        self._warned: set[str] = set()
        self._warnings: list[str] = []

    def warn(self, subject: str, warning: str) -> None:
        """Have the next `check` return the warning, unless the subject has had one."""
        if subject not in self._warned:
            self._warned.add(subject)
            self._warnings.append(warning)

    def has_warned(self, subject: str) -> bool:
        return subject in self._warned

    def note_events(self, counter: Counter, scope: Scope, routed: Routed, eventless: int) -> None:
        """`eventless` is the number of readable records that had no element for --each."""
        if counter.name not in self._keyless:
            return
        self._selected[counter.name] += int(routed.selected.sum()) + eventless
        if routed.keyed.any():
            self._keyless.remove(counter.name)
        for name, key in zip(counter.definition.key, counter.expressions.keys, strict=True):
            for event, what in scope.column(key).unusable.items():
                if routed.selected[event] and what in (AN_OBJECT, NESTED_ARRAY):
                    self._object_keys.setdefault(counter.name, (name, what))
                    break

    def note_fields(self, records: Records) -> None:
        self._readable += records.size - len(records.rejected) - len(records.tombstones)
        for field in list(self._unseen):
            column = records.columns[field]
            if column.elements and (column := column.elements.column).texts.size:
                self._with_elements.add(field)
            if column.arrays or column.unusable or column.texts.present.any():
                del self._unseen[field]
        if self._unseen or self._object_keys.keys() & self._keyless:
            self._sample_names(records)
        if not self.has_warned(_ARRAYS):
            self._note_shared_arrays(records)

    def _note_shared_arrays(self, records: Records) -> None:
        for key, tested, shared in self._shared_arrays:
            ours, theirs = records.columns[key].arrays, records.columns[tested].arrays
            if not (ours and theirs and np.isin(ours.rows[ours.sizes > 1], theirs.rows).any()):
                continue
            self._sample_names(records)
            if array := shared or (WHOLE_VALUE if FIRST_ELEMENT in self._names else None):
                self.warn(
                    _ARRAYS,
                    f"the key {str(key)!r} and the condition on {str(tested)!r} both meet an "
                    "array, so all of a record's keys count if any element passes; to test each "
                    f"element by itself, add --each {array}",
                )

    def _sample_names(self, records: Records) -> None:
        if self._samples < _MAX_SAMPLES and len(self._names) < _MAX_NAMES:
            self._samples += 1
            self._names |= dict.fromkeys(records.field_names())

    def check(self, min_records: int, strict: Collection[str]) -> list[str]:
        """Return new warnings. Raise if a `strict` counter has had no key in so many records."""
        absent = [field for field in self._unseen if not self._is_known(field)]
        keys = {
            counter: [field for key in counter.expressions.keys for field in fields_in(key)]
            for counter in self._plan.counters
        }
        for counter, fields in keys.items():
            doubtful = counter.name in self._keyless and self._selected[counter.name] >= min_records
            if doubtful and counter.name in strict:
                if counter.name in self._object_keys:
                    raise ConfigError(self._object_key(*self._object_keys[counter.name]))
                for field in filter(absent.__contains__, fields):
                    raise ConfigError(self._no_key(counter, field))
        if self._readable >= min_records:
            # A key that is still awaited gets the error above in place of a warning.
            awaited = {*chain(*keys.values())} if self._keyless.intersection(strict) else set()
            for field in absent:
                if field not in awaited:
                    del self._unseen[field]
                    name = str(field)
                    self.warn(name, f"no record so far has a field {name!r}; {self._hint(name)}")
        warnings, self._warnings = self._warnings, []
        return warnings

    def _is_known(self, field: FieldPath) -> bool:
        """Whether records have the field, though it has had no value."""
        array, marker, _ = field.around_mark
        if marker is EACH and field not in self._with_elements:
            field = array
        names = [step for step in field.steps if isinstance(step, str)]
        if names in ([], [WHOLE_VALUE]):
            return not self._names or bool(field) or marker is EACH
        return str(field) in self._names or ".".join(names) in self._names

    def _object_key(self, field: str, what: str) -> str:
        if field == WHOLE_VALUE:
            each = ", and add --each @value" * (what == NESTED_ARRAY)
            return f"name the field to count with --key{each}; {self._seen()}"
        each = f"add --each {field} and " if what == NESTED_ARRAY else ""
        return (
            f"key field {field!r} is {what}; {each}name a field inside it, or count it as one "
            f"value with --field 'k=whole({field})' --key k ({self._seen()})"
        )

    def _no_key(self, counter: Counter, field: FieldPath) -> str:
        if (name := str(field)) == WHOLE_VALUE:
            return f"name the field to count with --key; {self._seen()}"
        return (
            f"none of {self._selected[counter.name]:,} records has the key field {name!r}; "
            f"{self._hint(name)}. If it is only rare, add --where '{name} exists'."
        )

    def _hint(self, name: str) -> str:
        is_call = "(" in name and name.endswith(")")
        otherwise = "a function needs --field NAME=EXPRESSION" if is_call else "check the name"
        return f"{did_you_mean(name, () if is_call else self._names, otherwise)} ({self._seen()})"

    def _seen(self) -> str:
        names = list(self._names)
        more = ", ..." if len(names) > _SHOWN_NAMES else ""
        return f"fields seen: {', '.join(names[:_SHOWN_NAMES]) or 'none'}{more}"


def _shared_paths(counter: Counter) -> list[tuple[FieldPath, FieldPath, FieldPath]]:
    """Each pair of a key field and a tested field, with the path that both begin with."""
    own = counter.expressions
    keys = [field for key in own.keys for field in fields_in(key)]
    tested = [
        field
        for predicate in own.predicates
        for field in fields_in(predicate)
        # Where the key is missing there is nothing to count, with or without --each.
        if not (predicate.condition.test == "exists" and field in keys)
    ]
    return [(key, other, _common_start(key, other)) for key in keys for other in tested]


def _common_start(path: FieldPath, other: FieldPath) -> FieldPath:
    pairs = zip(path.steps, other.steps, strict=False)
    return FieldPath(tuple(step for step, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)))
