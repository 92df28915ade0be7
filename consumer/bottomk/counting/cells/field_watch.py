"""Notices options that do not fit the data.

That may be a misspelt field, an object as a key, a missing --each, or a condition that probably
means something else than it says.
"""

from collections import Counter as Tally
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from bottomk.counting.cells.routing import Routed
from bottomk.counting.plan.counters import Counter, Plan
from bottomk.errors import ConfigError, did_you_mean
from bottomk.records.batch import AN_OBJECT, NESTED_ARRAY, Records
from bottomk.records.fields.conditions import ORDERS, misleading_order, number_in
from bottomk.records.fields.documents import FIRST_ELEMENT
from bottomk.records.fields.evaluation import Scope
from bottomk.records.fields.functions import network_in
from bottomk.records.fields.tree import Predicate, fields_in
from bottomk.records.paths import EACH, WHOLE_VALUE, FieldPath, Pick

_MAX_NAMES, _SHOWN_NAMES = 1000, 25
# Sampling field names parses records a second time, so it does not go on for ever.
_MAX_SAMPLES = 50
_ARRAYS = "arrays"


class _Doubt(NamedTuple):
    """A warning about a condition, which waits for the records to bear it out."""

    counter: Counter
    warning: str
    # It is dropped if an event passes this test, or if the records have no field of this name.
    unless_passed: Predicate | None = None
    if_field: str | None = None


class FieldWatch:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._unseen = dict.fromkeys(field for field in plan.fields if not field.parents)
        self._doubts = [doubt for counter in plan.counters for doubt in _doubts(counter)]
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
        self._doubts = [
            doubt
            for doubt in self._doubts
            if doubt.counter is not counter
            or not (doubt.unless_passed and scope.truth(doubt.unless_passed).true.any())
        ]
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
            # A name finds an empty array in any array, whatever that holds.
            if column.present.any():
                del self._unseen[field]
        if self._unseen or self._object_keys.keys() & self._keyless:
            self._sample_names(records)
        if not self.has_warned(_ARRAYS):
            self._note_shared_arrays(records)
        if not self._names and any(doubt.if_field for doubt in self._doubts):
            self._sample_names(records)
        if self._doubts and (self._names or self._samples == _MAX_SAMPLES):
            self._doubts = [each for each in self._doubts if each.if_field in (None, *self._names)]
        for counter in self._plan.counters:
            for counts, field in counter.expressions.unseen_parents:
                if records.columns[counts].by_element.sizes.any():
                    self.warn(
                        "parents",
                        f"in an app from an earlier release, {str(field)!r} under --each is an "
                        "array of all the record's values; in a new app, each element has that of "
                        "its own parent",
                    )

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
            for doubt in self._doubts:
                if doubt.if_field in (None, *self._names):
                    self.warn(doubt.warning, doubt.warning)
            self._doubts = []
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
        if any(isinstance(step, Pick) for step in field.steps):
            return False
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
        is_picked = any(isinstance(step, Pick) for step in field.steps)
        tested = counter.definition.key[0] if is_picked else name
        return (
            f"none of {self._selected[counter.name]:,} records has the key field {name!r}; "
            f"{self._hint(name)}. If it is only rare, add --where '{tested} exists'."
        )

    def _hint(self, name: str) -> str:
        for inner in self._names:
            if (outer := inner.removesuffix(f".{name}")) != inner:
                each = f"If {outer} is an array of records, also add --each {outer}"
                return f"did you mean {inner!r}? {each} ({self._seen()})"
        if list(self._names) == [FIRST_ELEMENT]:
            return "each record is an array, so name an element by its index, such as '@value[0]'"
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
    # A field that is read from parents is no array to an element.
    of_parents = {FieldPath(field.steps[:-1]) for field in own.fields if field.parents}
    keys = [field for key in own.keys for field in fields_in(key) if field not in of_parents]
    tested = [
        field
        for predicate in own.predicates
        for field in fields_in(predicate)
        # Where the key is missing there is nothing to count, with or without --each.
        if not (predicate.condition.test == "exists" and field in keys)
    ]
    return [(key, other, key.shared_with(other)) for key in keys for other in tested]


def _doubts(counter: Counter) -> Iterator[_Doubt]:
    for predicate in counter.expressions.predicates:
        condition = predicate.condition
        field, test, is_order = condition.field, condition.test, condition.test in ORDERS
        texts = sorted(value for value in condition.values if isinstance(value, bytes))
        if not texts or condition.instants:
            continue
        text = texts[0].decode()
        start = f"the condition on {field!r} takes {text[:60]!r} as plain text"
        passing = (
            None if is_order else replace(predicate, condition=replace(condition, negated=False))
        )
        if is_order and number_in(texts[0]) is not None:
            yield _Doubt(counter, f"{start}, so 10 is below 9; for a number, leave out the quotes")
        elif is_order and (what := misleading_order(texts[0])):
            yield _Doubt(counter, f"{start}, not as {what}")
        elif test == "in" and "/" in text and network_in(texts[0]):
            yield _Doubt(counter, f"{start}; for a range of addresses, use `within`", passing)
        elif test == "in" and {text[0], text[-1]} & {"*", "%"}:
            yield _Doubt(
                counter, f"{start}; for a pattern, use `like`, with % for any text", passing
            )
        elif test == "like" and "*" in text:
            yield _Doubt(
                counter, f"in `like {text[:60]!r}`, a * is only a star; % is any text", passing
            )
        elif (is_order or test == "in") and len(condition.values) == 1 and text != field:
            is_field = text in counter.expressions.derived or FieldPath.of(text[:200]).is_metadata
            warning = f"{start}; to compare with the field of that name, write field({text[:60]})"
            yield _Doubt(counter, warning, passing, None if is_field else text)
