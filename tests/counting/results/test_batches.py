"""Records that share a form say what each would say alone."""

import numpy as np
import orjson
import pytest

from bottomk.counting.cells.table import group_columns, group_values
from bottomk.counting.results.batches import Batch, record_key
from bottomk.counting.results.records import distinct_batches, footer, status_record
from bottomk.counting.results.windows import Due, measure
from bottomk.sketch.texts import Texts
from tests.support.local_app import NOW_MS, LocalApp

VALUES = [None, "a", 'q"\\', "\0\n", "é😀", "x" * 300, 7]


def as_bytes(records):
    return [(record_key(record), orjson.dumps(record)) for record in records]


@pytest.mark.parametrize("extra", [{}, {"hop": "1m"}, {"emit_sketch": True}])
def test_a_batch_is_its_records_made_and_encoded_one_by_one(extra):
    options = {"key": "u", "group_by": ["g", "h"], "window": "2m", "time_field": "t", "k": 16}
    app, random = LocalApp(options | {"grace": "0"} | extra), np.random.default_rng(0)
    for minute in (0, 4, 1, 0, 5):
        for g, h, size in random.integers(len(VALUES), size=(25, 3)).tolist():
            users = random.integers(200, size=size**2).tolist()
            time_ms = NOW_MS - 60_000 * (10 - minute)
            app.send({"u": users, "g": VALUES[g], "h": VALUES[h], "t": time_ms})
    app.tick()
    [store] = app.merge.partitions[1].state.stores.values()
    [measured] = measure(store, Due(np.zeros(0, np.int64)))
    last = int(measured.windows.max()), footer(NOW_MS)
    alone = [
        record
        for row in range(measured.groups.size)
        for batch in distinct_batches(store, measured.take(np.array([row])), *last)
        for record in batch.records()
    ]
    assert {"revised" in each for each in alone} == {each["exact"] for each in alone} == {0, 1}
    batches = list(distinct_batches(store, measured, *last))
    assert [each for batch in batches for each in batch.encoded()] == as_bytes(alone)
    assert [each for batch in batches for each in batch.records()] == alone


def test_a_record_without_a_group():
    record = status_record("app", 0, None, LocalApp({"key": "u"}).count.totals)
    assert list(Batch.of(record).encoded()) == as_bytes([record])
    assert list(Batch.of(record).records()) == [record]


def test_groups_are_read_alike_together_and_alone():
    random = np.random.default_rng(0)

    def value():
        size = int(random.choice([0, 1, 5, 300]))
        return size.to_bytes(2, "little") + random.bytes(size)

    groups = [value() + value() + value() for _ in range(50)]
    groups += [group[: random.integers(len(group))] for group in groups]
    rows = zip(*group_columns(Texts.pack(groups), 3), strict=True)
    assert list(map(list, rows)) == [[*group_values(each), None, None, None][:3] for each in groups]
