"""Many counters and overlaps in one app, and changing them."""

import pytest

from bottomk.counting.plan.options import make_plan
from bottomk.counting.state.codec import decode
from bottomk.counting.state.manifest import READING, Consent, as_stored, new_manifest
from bottomk.errors import ConfigError, LimitError
from tests.support.local_app import NOW_MS, LocalApp, offline

USER = {"key": "user"}
SHOP = [
    *({"user": user, "land": "DK", "type": "view"} for user in range(10)),
    *({"user": user, "land": "DK", "type": "buy"} for user in range(7, 12)),
    *({"user": user, "land": "SE", "type": "view"} for user in range(8, 14)),
]


def counts(records):
    return {each["counter"]: each["estimate"] for each in records}


def both_ways(counters, overlaps):
    app = LocalApp(USER, counters, overlaps)
    app.send(*SHOP)
    app.tick()
    counted = offline(SHOP, USER, counters, overlaps)
    return app.results("overlap"), [each for each in counted if each["type"] == "overlap"]


def sizes(record):
    return [record[measure]["estimate"] for measure in ("only_a", "intersection", "only_b")]


def test_two_counters_overlap_group_by_group():
    counters = {kind: {"group_by": "land", "where": f"type == {kind}"} for kind in ("view", "buy")}
    for records in both_ways(counters, {"funnel": {"a": "view", "b": "buy"}}):
        found = {each["group"]["land"]: sizes(each) for each in records}
        assert found == {"DK": [7, 3, 2], "SE": [6, 0, 0]}


def test_two_named_groups_overlap():
    overlap = {"a": "all", "a_group": {"land": "DK"}, "b_group": {"land": "SE"}}
    for (record,) in both_ways({"all": {"group_by": "land"}}, {"travellers": overlap}):
        assert (record["overlap"], record["group"], sizes(record)) == ("travellers", {}, [8, 4, 2])


def test_an_added_counter_says_since_when_and_the_others_keep_their_state():
    app = LocalApp(USER, {"old": {}})
    app.send({"user": 1}, {"user": 2})
    app.tick(after_s=60)
    app.restart(make_plan(USER, {"old": {}, "new": {}}))
    app.send({"user": 3})
    records = app.tick()
    assert counts(records) == {"old": 3, "new": 1}
    assert {each["counter"]: each.get("since") for each in records} == {
        "old": None,
        "new": "2026-01-01T12:01:00Z",
    }


def test_a_changed_counter_needs_consent_and_starts_afresh():
    app = LocalApp(USER, {"a": {}, "b": {}})
    app.send({"user": 1, "device": 5})
    app.tick()
    changed = make_plan(USER, {"a": {}, "b": {"key": "device"}})
    with pytest.raises(ConfigError, match=r"key = device \(was user\).*--drop-counter b"):
        app.restart(changed)
    app.restart(changed, Consent(counters=["b"]))
    app.send({"user": 2, "device": 6})
    assert counts(app.tick()) == {"a": 2, "b": 1}


def test_only_cells_that_changed_are_written_and_published():
    app = LocalApp(USER | {"group_by": "land"})
    app.send(*({"user": 1, "land": land} for land in range(5000)))
    assert len(app.tick()) == 5000
    before = app.state_bytes()
    app.send({"user": 2, "land": 17}, {"user": 1, "land": 18})
    assert [(each["group"], each["estimate"]) for each in app.tick()] == [({"land": "17"}, 2)]
    assert app.state_bytes() - before < before / 100


def test_expired_windows_leave_the_state():
    app, sizes = LocalApp(USER | {"window": "1m", "time_field": "time", "retain": "5m"}), []
    for minute in range(120):
        app.send(*({"user": user, "time": NOW_MS + 60_000 * minute} for user in range(200)))
        app.tick(after_s=60)
        app.state_bytes()
        stored = (decode(each.value)[1] for log in app.state.values() for _, each in log.fetch(0))
        sizes.append(sum(each.batch.sizes.size for each in stored if hasattr(each, "batch")))
    # Five retained, two open, and at most as many again that wait for a snapshot.
    assert 7 <= max(sizes) <= 2 * 7 + 1
    assert [each["estimate"] for each in app.results()] == [200] * 120


def test_past_max_cells_the_counter_and_the_remedy_are_named():
    app = LocalApp(USER, {"lands": {"group_by": "land"}}, max_cells=10)
    app.send(*({"user": 1, "land": land} for land in range(11)))
    with pytest.raises(LimitError, match="'lands' has 11 cells, more than --max-cells"):
        app.tick()
    app.restart(make_plan(USER, {"lands": {"group_by": "land"}}, max_cells=11))
    assert len(app.tick()) == 11


@pytest.mark.parametrize(
    ("counters", "overlaps", "message"),
    [
        ({"a": {"windw": "1h"}}, {}, r"\[counters.a\]: no option 'windw'; did you mean 'window'"),
        ({"a": {"k": "many"}}, {}, r"\[counters.a\]: Expected `int`, got `str` - at `k`"),
        ({"a": {"window": "1 hour"}}, {}, r"\[counters.a\]: window: '1 hour' is not a duration"),
        ({"a": {"sketch": "treshold"}}, {}, "did you mean 'threshold'"),
        ({"a": {"normalize": "trm"}}, {}, "did you mean 'trim'"),
        ({"a": {"hop": "1m"}}, {}, "hop has no meaning without a window"),
        ({"users": {}}, {"o": {"a": "usres"}}, r"\[overlaps.o\]: no counter 'usres'; did you"),
        ({"a": {}}, {"o": {"a": "a"}}, "compare `a` with something"),
        ({"a": {}, "b": {"window": "1h"}}, {"o": {"a": "a", "b": "b"}}, "the same window"),
        ({"a": {"window": "1h"}}, {"o": {"a": "a", "b_earlier_by": "90m"}}, "multiple of 1h"),
        ({"a": {}}, {"o": {"a": "a", "a_group": {"x": 1}}}, "not grouped by 'x'"),
    ],
)
def test_a_wrong_table_is_reported_with_its_place(counters, overlaps, message):
    with pytest.raises(ConfigError, match=message):
        make_plan(USER, counters, overlaps)


CROSSED = {"ours": {"group_by": ["land", "type"]}, "theirs": {"group_by": ["type", "land"]}}


def test_an_overlap_pairs_group_fields_by_name():
    for records in both_ways(CROSSED, {"same": {"a": "ours", "b": "theirs"}}):
        found = {tuple(each["group"].values()): sizes(each) for each in records}
        assert found == {
            ("DK", "view"): [0, 10, 0],
            ("DK", "buy"): [0, 5, 0],
            ("SE", "view"): [0, 6, 0],
        }


EVENINGS = {"evening": {"where": "t >= 2026-01-01T00:00"}, "all": {}}
IN_TOKYO = USER | {"timezone": "Asia/Tokyo"}
TIMED = [{"user": hour, "t": f"2025-12-31T{hour}:00:00Z"} for hour in (14, 16, 18, 20)]


def test_a_top_level_timezone_reaches_a_counter_without_a_window_if_it_reads_times():
    assert counts(offline(TIMED, IN_TOKYO, EVENINGS)) == {"evening": 3, "all": 4}
    zones = [each.definition.timezone for each in make_plan(IN_TOKYO, EVENINGS).counters]
    assert zones == ["Asia/Tokyo", "UTC"]


def test_an_app_from_release_2_keeps_the_definition_that_it_stored_with_a_warning():
    stored, wanted = (
        new_manifest(make_plan(USER, EVENINGS), "ab" * 8),
        make_plan(IN_TOKYO, EVENINGS),
    )
    plan, (warning,) = as_stored(wanted, stored)
    assert new_manifest(plan, "ab" * 8) == stored
    assert all(each.definition.legacy for each in plan.counters)
    assert "'evening' goes on without the top-level timezone" in warning
    assert as_stored(wanted, new_manifest(wanted, "ab" * 8, reading=READING)) == (wanted, [])
