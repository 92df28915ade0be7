"""Kept events equal brute force, however they were batched, repeated, merged or spilled."""

import json
import random
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from bottomk.counting.cells import events as events_module
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.table import group_values, groups_of, places_of
from bottomk.counting.plan.options import make_plan
from bottomk.counting.query.saved_codec import read_saved
from bottomk.counting.stages.offline import OfflineCount
from bottomk.counting.state import codec
from bottomk.counting.state.manifest import Consent, InputTopic, continued, new_manifest
from bottomk.errors import ConfigError
from tests.support import reference
from tests.support.local_app import NOW_MS, LocalApp, records_of

pytestmark = pytest.mark.parser
OPTIONS = {
    "key": "u",
    "group_by": "g",
    "window": "1h",
    "time_field": "t",
    "k": 20,
    "keep_events": 3,
}
START_MS, HOUR_MS = NOW_MS - 86_400_000, 3_600_000


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(events_module, "_LEAST_UNSORTED", 50)
    monkeypatch.setattr(codec, "MAX_RECORD_BYTES", 512)


def traffic(seed, size=1500):
    """A few heavy users among many light ones, with many equal times."""
    chance = random.Random(seed)
    return [
        {
            "u": int(chance.paretovariate(0.4)) % 200,
            "g": chance.choice("ab"),
            "t": START_MS + 60_000 * chance.randrange(180),
        }
        for _ in range(size)
    ]


def brute_force(events, kind):
    hash_of, cells = reference.Hash(0).of_key, defaultdict(lambda: defaultdict(list))
    for event in events:
        cells[event["g"], event["t"] // HOUR_MS][hash_of(event["u"])].append(event["t"])
    return {
        place: [
            (hashed, time_ms)
            for hashed in reference.sample(kind, 20, keys)[0]
            for times in [sorted(keys[hashed])]
            for time_ms in times[:3] + times[3:][-1:]
        ]
        for place, keys in cells.items()
    }


def contents(*stores, fields=("hash", "time_ms")):
    found = {}
    for batch in (batch for store in stores for batch in store.export()):
        places = zip(
            groups_of(batch.names).tolist(), places_of(batch.names)[0].tolist(), strict=True
        )
        parts = np.split(batch.events.rows[list(fields)], np.cumsum(batch.events.sizes)[:-1])
        for (group, pane), rows in zip(places, parts, strict=True):
            found[group_values(group)[0], pane] = rows.tolist()
    return found


def counted(events, batch, options=OPTIONS, memory_bytes=1 << 40, names=("f",)):
    plan = make_plan(options, default_grace=None)
    tally = OfflineCount(plan, Storage(memory_bytes))
    for name in names:
        tally.begin_file(name)
        for at in range(0, len(events), batch):
            tally.add(records_of(events[at : at + batch], plan), NOW_MS)
    return tally.stores["distinct"]


@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
@pytest.mark.parametrize(
    ("batch", "memory_bytes"), [(5000, 1 << 40), (70, 1 << 40), (70, 0), (70, 60_000)]
)
def test_a_count_keeps_the_earliest_and_the_last_of_each_sampled_key(kind, batch, memory_bytes):
    events = traffic(1)
    store = counted(events, batch, OPTIONS | {"sketch": kind}, memory_bytes)
    assert contents(store) == brute_force(events, kind)
    whole = next(store.events(store.cells_in()[:1])).rows
    (bounded,) = store.events(store.cells_in()[:1], bound := int(whole["hash"][whole.size // 2]))
    assert 0 < bounded.rows.size < whole.size
    assert bounded.rows.tolist() == whole[whole["hash"] <= bound].tolist()


def test_the_same_file_twice_adds_nothing_and_another_name_is_other_events():
    events, fields = traffic(2, 200), ("hash", "time_ms", "id")
    once = contents(counted(events, 200), fields=fields)
    assert contents(counted(events, 33, names=["f", "f"]), fields=fields) == once
    assert contents(counted(events, 33, names=["f", "g"])) == brute_force(2 * events, "bottom-k")


def test_elements_of_one_record_are_different_events_and_keys_of_one_array_share_theirs():
    same = {"u": [1, 2], "g": "a", "t": START_MS}
    options = OPTIONS | {"each": "e", "key": "e.u", "group_by": "e.g", "time_field": "e.t"}
    (rows,) = contents(
        counted([{"e": [same, same]}, {"e": [same]}], 1, options), fields=["id"]
    ).values()
    assert (len(rows), len(set(rows))) == (6, 3)


@pytest.mark.parametrize("kind", ["bottom-k", "threshold"])
def test_a_worker_keeps_the_same_through_restarts_and_its_cache(kind, tmp_path):
    events = traffic(3)
    options = OPTIONS | {"sketch": kind, "grace": "1d"}
    app = LocalApp(options, partitions=2, storage=Storage(50_000, tmp_path))
    app.send(*events[::2])
    app.send(*events[1::2], partition=1)
    for _ in range(5):
        commits = dict(app.commits)
        app.tick(most=[100, 60])
        # As if the commit had been lost, so those records come again.
        app.commits = commits
        app.restart()
        app.tick(most=[200, 150])
    stores = [owned.state.stores["distinct"] for owned in app.merge.partitions.values()]
    assert contents(*stores) == brute_force(events, kind)


def test_expiry_leaves_the_events_of_the_other_cells():
    store = counted(traffic(4), 100, memory_bytes=100_000)
    last, before = START_MS // HOUR_MS + 2, contents(store)
    store.expire(last)
    store.renumber()
    assert store.numbered == 2
    assert contents(store) == {place: rows for place, rows in before.items() if place[1] == last}


def test_only_an_app_that_keeps_events_is_closed_to_earlier_releases():
    plain, keeping = (
        make_plan(OPTIONS, {"a": {"keep_events": None}, **more}) for more in ({}, {"b": {}})
    )
    topics = (InputTopic("t", "id", 1),)
    stored, wanted = (
        new_manifest(each, "ab" * 8, version=2, topics=topics) for each in (plain, keeping)
    )
    assert b"keep_events" not in codec.encode_manifest(stored)
    assert (stored.version, continued(stored, wanted, Consent(), 0).version) == (2, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keep_events": 0}, "from 1 to 1,000"),
        ({"window": None, "time_field": None}, "without a window"),
    ],
)
def test_wrong_options(changes, message):
    with pytest.raises(ConfigError, match=message):
        make_plan(OPTIONS | changes)


def test_the_frozen_file_holds_what_counting_its_events_gives_today():
    folder, fields = Path(__file__).parents[2] / "fixtures" / "events-v3", ("hash", "time_ms", "id")
    events = list(map(json.loads, (folder / "events.jsonl").read_text().splitlines()))
    frozen = read_saved(folder / "saved.bk")["distinct"].store
    assert contents(frozen) == brute_force(events, "bottom-k")
    again = counted(events, 7, names=["events.jsonl"])
    assert contents(frozen, fields=fields) == contents(again, fields=fields)
