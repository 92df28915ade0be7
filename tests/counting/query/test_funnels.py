"""Funnels, frequencies and retention of two events, against brute force."""

import csv
from dataclasses import replace
from random import Random
from statistics import median_low

import pytest

import bottomk
from bottomk.counting.query import sampled_events
from bottomk.counting.query.questions import Frequency, Funnel, Retention, Union
from bottomk.errors import ConfigError
from tests.support.file_commands import invoke
from tests.support.local_app import LocalApp, ms
from tests.support.queries import ask, query, refusal, save, source_of

HOUR, DAY, START = 3_600_000, 86_400_000, ms("2025-12-01")
COUNTER = {"key": "user", "group_by": ["type", "land"], "window": "1d", "time_field": "time"}
FLAGS = ["--key", "user", "--group-by", "type", "--window", "1d", "--time-field", "time"]
# Some of these overlap, so that one event could serve two steps.
SELECTIONS = [*({"type": [each]} for each in "abc"), {"type": ["a", "b"]}, {"land": ["DK"]}, {}]
A_THEN_B = {"a": {"type": "a"}, "b": {"type": "b"}}


def random_events(random, users, count):
    """Times are coarse, so that many are equal."""
    return [
        {
            "user": random.randrange(users),
            "type": random.choice("abc"),
            "land": random.choice(["DK", "SE"]),
            "time": START + random.randrange(3) * DAY + random.choice([0, 1, 2, 12, 23]) * HOUR,
        }
        for _ in range(count)
    ]


def random_funnel(random):
    return Funnel(
        steps={f"s{at}": random.choice(SELECTIONS) for at in range(random.randint(2, 5))},
        within=random.choice([None, "1h", "2h", "13h", "30h"]),
        by=random.choice([(), "land"]),
        every=random.choice([None, "1d"]),
        start=random.choice([None, "2025-12-02"]),
        end=random.choice([None, "2025-12-03"]),
    )


def matches(event, terms):
    return all(event[field] in values for field, values in terms.items())


def is_in(event, record):
    start, end = map(ms, record["window"].values())
    return start <= event["time"] < end and record["group"].items() <= event.items()


def times_taken(events, question, record):
    """For each step, each user's least time to it. It tries every chain."""
    steps, by_user = list(question.steps.values()), {}
    within = int(question.within[:-1]) * HOUR if question.within else 99 * DAY
    taken = [{} for _ in steps]
    for event in events:
        by_user.setdefault(event["user"], []).append(event)

    def follow(chain):
        user, elapsed = chain[0]["user"], chain[-1]["time"] - chain[0]["time"]
        taken[len(chain) - 1][user] = min(elapsed, taken[len(chain) - 1].get(user, elapsed))
        for event in by_user[user] if len(chain) < len(steps) else ():
            is_in_time = chain[-1]["time"] <= event["time"] <= chain[0]["time"] + within
            is_unused = all(event is not each for each in chain)
            if is_in_time and is_unused and matches(event, steps[len(chain)]):
                follow([*chain, event])

    for event in events:
        if matches(event, steps[0]) and is_in(event, record):
            follow([event])
    return taken


def with_truths(events, question, records):
    """Each figure of a funnel's records, beside its true value."""
    for record in records:
        if not (at := record["number"] - 1):
            taken = times_taken(events, question, record)
        assert record["step"] == list(question.steps)[at]
        yield record, len(taken[at])
        yield record["from_first"], len(taken[at]) / max(len(taken[0]), 1)
        if at:
            yield record["from_previous"], len(taken[at]) / max(len(taken[at - 1]), 1)
        if record["median_ms"]:
            yield record["median_ms"], median_low(taken[at].values())
        elif at and record["exact"]:
            assert not taken[at]


def holds(figures, truth):
    return figures["lower"] <= truth and (figures["upper"] is None or truth <= figures["upper"])


@pytest.mark.parametrize("seed", range(6))
def test_a_funnel_equals_brute_force(seed, monkeypatch):
    random = Random(seed)
    events = random_events(random, 20, 130)
    counts = bottomk.count(events, **COUNTER, keep_events=16)
    if seed == 0:
        monkeypatch.setattr(sampled_events, "MAX_EVENTS", 60)
    for question in (random_funnel(random) for _ in range(10)):
        records = ask(question, counts)
        assert records
        for figures, truth in with_truths(events, question, records):
            found = [figures[name] for name in ("estimate", "lower", "upper", "exact")]
            assert found == [truth, truth, truth, True], question


@pytest.mark.parametrize("kept", [1, 2])
def test_events_that_were_not_kept_widen_the_interval(kept):
    random, short = Random(kept), 0
    events = [each | {"land": "DK"} for each in random_events(random, 10, 170)]
    counts = bottomk.count(events, **COUNTER, keep_events=kept)
    for question in (random_funnel(random) for _ in range(20)):
        question = replace(question, steps=dict(list(question.steps.items())[:3]))
        records = ask(question, counts, warnings := [])
        for figures, truth in with_truths(events, question, records):
            assert holds(figures, truth), question
            assert not figures["exact"] or figures["estimate"] == truth
            short += "step" in figures and figures["estimate"] < truth
        assert all(each["exact"] != ("suggested_keep_events" in each) for each in records)
        is_warned = any(f"--keep-events {4 * kept}" in each for each in warnings)
        assert is_warned != all(each["exact"] for each in records)
    assert short


def test_a_heavy_key_whose_outcome_is_known_leaves_the_answer_exact():
    views = [{"user": 1, "type": "a", "time": START + at * 1000} for at in range(50)]
    buys = [{"user": 1, "type": "b", "time": START + at} for at in (HOUR, DAY)]
    counts = bottomk.count(views + buys, **COUNTER, keep_events=2)
    for within, reached in ("1h", 1), ("10m", 0):
        last = ask(Funnel(steps=A_THEN_B, within=within), counts)[-1]
        assert (last["estimate"], last["exact"]) == (reached, True)


def test_steps_of_two_counters_share_an_event_only_once():
    events = [{"user": user, "type": "a", "time": START + 23 * HOUR} for user in (1, 2, 2, 3)]
    events.append({"user": 3, "type": "a", "time": START + 25 * HOUR})
    counters = {"daily": {}, "hourly": {"window": "1h"}}
    counts = bottomk.count(events, counters=counters, **COUNTER, keep_events=4)
    steps = {name: {"counter": name} for name in counters}
    for within, reached in ("1h", 1), ("2h", 2):
        found = ask(Funnel(steps=steps, within=within, end="2025-12-02"), counts)
        assert [each["count"] for each in found] == [3, reached]


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_frequency_equals_brute_force(seed, windows):
    random = Random(seed)
    events = random_events(random, 30, 200)
    counts = bottomk.count(events, **COUNTER, keep_events=None if windows else 3)
    for terms in SELECTIONS:
        by, every = random.choice([(), "land"]), random.choice([None, "2d"])
        records = ask(Frequency(group=terms, by=by, every=every, windows=windows), counts)
        assert {each["at_least"] for each in records} == {1, 2} | (
            set() if windows and every else {3}
        )
        for record in records:
            seen = {}
            for at, event in enumerate(events):
                if matches(event, terms) and is_in(event, record):
                    own = seen.setdefault(event["user"], set())
                    own.add(event["time"] // DAY if windows else at)
            truth = sum(len(each) >= record["at_least"] for each in seen.values())
            assert (record["estimate"], record["exact"]) == (truth, True)
            assert record["share"]["estimate"] == truth / len(seen)


@pytest.mark.parametrize("by", [(), "land", "type"])
@pytest.mark.parametrize("seed", range(3))
def test_retention_of_two_events_equals_brute_force(seed, by):
    random = Random(seed)
    events = [e | {"time": START + random.randrange(9) * DAY} for e in random_events(random, 8, 70)]
    counts = bottomk.count(events, **COUNTER)
    for cohort, returning in (random.choices(SELECTIONS, k=2) for _ in range(6)):
        periods = random.choice([None, 2])
        question = Retention(cohort=cohort, returning=returning, by=by, periods=periods)
        for record in ask(question, counts):
            group, first = {field: [value] for field, value in record["group"].items()}, {}
            for event in sorted(events, key=lambda each: each["time"]):
                if matches(event, cohort) and matches(event, group):
                    first.setdefault(event["user"], event["time"])
            users = {user for user, time in first.items() if time == ms(record["window"]["start"])}
            assert record["count"] == len(users)
            terms = returning if cohort != returning else {}
            for share in record["returned"]:
                then = (each for each in events if each["time"] == ms(share["window"]["start"]))
                back = {each["user"] for each in then if matches(each, returning | group | terms)}
                assert share["estimate"] == len(users & back) / max(len(users), 1), question


@pytest.mark.parametrize("sketch", ["bottom-k", "threshold"])
def test_above_k_the_intervals_hold_the_truth(sketch):
    events = random_events(Random(0), 2000, 7000)
    counts = bottomk.count(events, **COUNTER, keep_events=8, k=200, sketch=sketch)
    widths = []
    for precise in (False, True):
        question = Funnel(steps=A_THEN_B | {"c": {"type": "c"}}, within="30h", precise=precise)
        records = ask(question, counts)
        for figures, truth in with_truths(events, question, records):
            assert holds(figures, truth)
        (union,) = ask(Union(group={"type": "a"}, precise=precise), counts)
        assert (records[0]["count"], records[1]["exact"]) == (union["count"], False)
        widths.append(records[1]["upper"] - records[1]["lower"])
    assert widths[1] < 0.7 * widths[0]
    for windows in (False, True):
        seen = {}
        for at, event in enumerate(events):
            seen.setdefault(event["user"], set()).add(event["time"] // DAY if windows else at)
        for record in ask(Frequency(windows=windows), counts):
            assert holds(record, sum(len(each) >= record["at_least"] for each in seen.values()))


def test_exact_cells_give_an_exact_answer_though_their_union_passes_k():
    events = random_events(Random(0), 200, 400)
    counts = bottomk.count(events, **COUNTER, keep_events=8, k=64)
    for question in Funnel(steps=A_THEN_B), Frequency(), Frequency(windows=True):
        records = ask(question, counts)
        assert records[0]["count"] > 64
        assert all(each["exact"] for each in records)


def test_late_events_revise_an_answer_and_an_open_step_keeps_it_open():
    app = LocalApp(COUNTER | {"keep_events": 4, "grace": "0s"})
    app.send(
        *({"user": user, "type": "a", "time": START + 23 * HOUR} for user in (1, 2)),
        {"user": 1, "type": "b", "time": START + 25 * HOUR},
    )
    app.tick()
    app.send({"user": 2, "type": "b", "time": START + 23 * HOUR})
    app.tick()
    _, last = ask(Funnel(steps=A_THEN_B, within="2h", end="2025-12-02"), source_of(app))
    assert (last["estimate"], last["count"], last["final"]) == (1, 2, False)
    assert last["revised"]["from_first"]["estimate"] == 1
    for windows, counts in (False, (1, 2)), (True, (1, 1)):
        twice = ask(Frequency(windows=windows), source_of(app))[1]
        assert (twice["estimate"], twice["count"]) == counts


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    events = [{"user": user, "type": "a", "time": START} for user in range(4)]
    events.append({"user": 0, "type": "b", "time": START + 90_000})
    return save(tmp_path_factory.mktemp("events") / "a.bk", events, *FLAGS, "--keep-events", 12)


def test_the_forms_of_an_answer(saved):
    funnel = ["funnel", saved, "--step", "z:type=a", "--step", "y:type=b"]
    *_, first, second = invoke("query", *funnel).stdout.splitlines()
    assert first.split() == ["z", "█" * 10, "4", "exact", "100.0%"]
    assert second.split() == ["y", "██", "1", "exact", "25.0%", "25.0%", "1m30s"]
    rows = csv.DictReader(invoke("query", *funnel, "--csv").stdout.splitlines())
    assert [(row["measure"], float(row["estimate"])) for row in rows if row["step"] == "y"] == [
        ("keys", 1),
        ("from_first", 0.25),
        ("from_previous", 0.25),
        ("median_ms", 90_000),
    ]
    assert [each["at_least"] for each in query("frequency", saved)] == list(range(1, 13))
    assert "2 or more" in invoke("query", "frequency", saved).stdout


@pytest.mark.parametrize("steps", [["a:type=x", "b"], ["a", "b:type=x"]])
def test_a_step_without_cells_is_pointed_out(saved, steps):
    result = invoke("query", "funnel", saved, *(f"--step={each}" for each in steps))
    assert (result.exit_code, "is selected for the step" in result.stderr) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("funnel --step a", "2 to 32 steps"),
        ("funnel --step a --step a", "two steps are named 'a'"),
        ("funnel --step a --step b:from=7d", "the step 'b' has no times"),
        ("funnel --step a --step b:kind=x", "the step 'b': 'distinct' is not grouped by"),
        ("funnel --step a --step b --within soon", "soon"),
        ("retention --return to=7d", "--return has no times"),
    ],
)
def test_a_wrong_question(saved, arguments, cause):
    assert cause in refusal(*arguments.split(), saved)


def test_a_counter_that_cannot_answer():
    counters = {"daily": {}, "hourly": {"window": "1h"}, "hopping": {"hop": "1h"}}
    counts = bottomk.count(random_events(Random(0), 2, 5), counters=counters, **COUNTER)
    for question, cause in [
        (Funnel(counter="daily", steps=A_THEN_B), "keeps no events"),
        (Frequency(counter="daily"), "keeps no events"),
        (Frequency(counter="hopping", windows=True), "windows that overlap"),
        (Retention(counter="daily", returning={"counter": "hourly"}), "differ in window"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            ask(question, counts)
