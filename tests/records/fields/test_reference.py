"""Random counters on random events, against an evaluator that takes one event at a time."""

import json
import operator
import random
import re
from collections import defaultdict
from datetime import datetime

import pytest

from tests.support.expressions import Counted

TEXTS = ["a", "A", " a", "ab", "aab", "b_", "ø", "aøb", 'q"', "True", "false", ""]
SCALARS = [*TEXTS, None, True, 0, 7, -3, 2.5, "7", 2**70]
TIMES = ["2026-01-05T09:00:00+00:00", "2026-01-05T10:00:00+01:00", "2026-01-05T09:30:00+02:00"]
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def text(value):
    """A scalar's key, or None."""
    return None if value in (None, "") else value if isinstance(value, str) else json.dumps(value)


def picked(values, index):
    return values[index] if -len(values) <= index < len(values) else None


def unless_null(function, *parts):
    def evaluate(event):
        values = [part(event) for part in parts]
        return None if None in values else function(*values)

    return evaluate


class Writer:
    """Each method gives an expression's text, and a function from an event to its value."""

    def __init__(self, seed):
        self._chance = random.Random(seed)

    def record(self):
        chance, pick = self._chance, self._chance.choice

        def some(**fields):
            return {name: value for name, value in fields.items() if chance.random() < 0.85}

        items = [some(x=pick(SCALARS), at=pick(TIMES)) for _ in range(chance.randrange(4))]
        tags = chance.choices(SCALARS, k=chance.randrange(4))
        inner = some(y=pick(SCALARS))
        return some(a=pick(SCALARS), items=items, tags=tags, m=pick([inner, json.dumps(inner)]))

    def field(self):
        index = self._chance.randint(-3, 2)

        def inner(event):
            found = event.get("m", {})
            return (json.loads(found) if isinstance(found, str) else found).get("y")

        source, read = self._chance.choice(
            [
                ("a", lambda event: event.get("a")),
                ("items.x", lambda event: event["items"].get("x")),
                (f"tags[{index}]", lambda event: picked(event.get("tags", []), index)),
                ("m.y", inner),
            ]
        )
        return source, lambda event: text(read(event))

    def value(self, depth=2):
        if not depth or self._chance.random() < 0.4:
            return self.field()
        (a, first), (b, second) = self.value(depth - 1), self.value(depth - 1)
        return self._chance.choice(
            [
                (f"coalesce({a}, {b})", lambda event: first(event) or second(event)),
                (f"concat({a}, '-', {b})", unless_null("{}-{}".format, first, second)),
                (f"lower({a})", unless_null(str.lower, first)),
                (f"trim({a})", unless_null(str.strip, first)),
                (
                    f"extract({a}, 'a(.)')",
                    unless_null(lambda value: (re.findall("a(.)", value) or [None])[0], first),
                ),
            ]
        )

    def test(self):
        pick, (source, value) = self._chance.choice, self.value(1)
        symbol, word, time = pick(list(ORDERS)), pick(TEXTS[:8]), pick(TIMES)
        number, order = pick([0, 2.5, 7]), ORDERS[symbol]
        pattern = "".join(self._chance.choices("%%_abø", k=self._chance.randint(1, 4)))
        as_regex = pattern.replace("%", ".*").replace("_", ".")

        def compare(found):
            return order(float(found), number) if re.fullmatch(r"-?\d+(\.\d+)?", found) else None

        def compare_times(found):
            return order(datetime.fromisoformat(found), datetime.fromisoformat(time))

        tests = {
            f"!= '{word}'": lambda found: found != word,
            "in (7, true)": lambda found: found in ("7", "true", "True"),
            f"{symbol} {number}": compare,
            f"{symbol} '{word}'": lambda found: order(found, word),
            f"like '{pattern}'": lambda found: bool(re.fullmatch(as_regex, found)),
            f"not matches '^{as_regex}'": lambda found: not re.match(as_regex, found),
        }
        return pick(
            [
                *((f"{source} {end}", unless_null(holds, value)) for end, holds in tests.items()),
                (f"{source} missing", lambda event: value(event) is None),
                (
                    f"items.at {symbol} {time}",
                    unless_null(compare_times, lambda event: event["items"].get("at")),
                ),
            ]
        )

    def condition(self, depth=2):
        if not depth or self._chance.random() < 0.3:
            return self.test()
        (a, first), (b, second) = self.condition(depth - 1), self.condition(depth - 1)
        rank = [False, None, True].index
        return self._chance.choice(
            [
                (f"not {a}", unless_null(operator.not_, first)),
                (f"({a} and {b})", lambda event: min(first(event), second(event), key=rank)),
                (f"({a} or {b})", lambda event: max(first(event), second(event), key=rank)),
            ]
        )


@pytest.mark.parser
@pytest.mark.parametrize("seed", range(4))
def test_counts_equal_the_reference(seed):
    writer, nonempty = Writer(seed), 0
    records = [writer.record() for _ in range(80)]
    events = [record | {"items": item} for record in records for item in record.get("items", [])]
    values = [json.dumps(record, ensure_ascii=False).encode() for record in records]
    for _ in range(50):
        (key, key_of), (group, group_of) = writer.value(), writer.value()
        where, passes = writer.condition()
        expected = defaultdict(set)
        for event in events:
            if passes(event):
                expected[str(group_of(event))] |= {key_of(event)} - {None}
        fields = {"k": key, "g": group}
        counted = Counted(values, each="items", fields=fields, key="k", group_by="g", where=where)
        assert counted.cells() == {name: len(keys) for name, keys in expected.items()}, (
            fields,
            where,
        )
        nonempty += bool(expected)
    assert nonempty > 25
