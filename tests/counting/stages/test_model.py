"""Random streams and window settings, against sets kept by brute force."""

from collections import defaultdict
from random import Random

import pytest

from bottomk import Sketch, overlap
from tests.support.local_app import NOW_MS, LocalApp, ms, offline

START_S = NOW_MS // 1000 - 100_000


def random_case(seed):
    random = Random(seed)
    hop = random.choice([1, 7, 60])
    span, grace = random.choice([1, 1, 2, 5, 12]), random.choice([0, 3, hop, 4 * hop])
    options = {
        "key": "user",
        "group_by": "group",
        "where": "kind != bot",
        "time_field": "time",
        "window": f"{hop * span}s",
        "hop": f"{hop}s",
        "grace": f"{grace}s",
        "k": random.choice([2, 8, 32, 1000]),
        "sketch": random.choice(["bottom-k", "threshold"]),
    }
    options["retain"] = f"{random.choice([0, hop, 5, 3 * hop + 1, 10**6])}s"
    if random.random() < 0.25:
        options["cumulate"] = options.pop("hop")
    users, time, events = random.choice([10, 300]), START_S, []
    for _ in range(random.randint(1, 400)):
        time += random.choice([0, 0, 0, 1, hop]) * (30 if random.random() < 0.01 else 1)
        user = random.choice([random.randrange(users)] * 8 + [None, [f"u{time}", 3]])
        behind = random.choice([0, 0, 0, random.randrange(hop * span + grace + 5)])
        group, kind = random.choice(["a", "b", "b", None]), random.choice(["bot"] + ["human"] * 9)
        events.append({"user": user, "group": group, "kind": kind, "time": time - behind})
    return random, options, events, (hop, span, grace)


def model(partitions, options, hop, span, grace):
    """The keys of each (group, window end), on time and with late ones; totals; the watermark."""
    cells, late_cells, totals, watermarks = defaultdict(set), defaultdict(set), [0, 0], []
    retain = int(options["retain"][:-1])
    for events in partitions:
        watermark = 0
        for event in events:
            user, first_end = event["user"], (event["time"] // hop + 1) * hop
            ends = range(first_end, first_end + hop * span, hop)
            if "cumulate" in options:
                ends = range(first_end, (event["time"] // (hop * span) + 1) * hop * span + 1, hop)
            still_open = [end for end in ends if end + grace > watermark]
            kept = [end for end in ends if end + grace + retain > watermark]
            is_late = len(still_open) < len(ends)
            if event["kind"] != "bot" and not (is_late and user is None):
                totals[not kept] += is_late
                keys = set(user if isinstance(user, list) else [user])
                for end in kept:
                    cells[event["group"], end] |= keys if end in still_open else set()
                    if end not in still_open:
                        late_cells[event["group"], end] |= keys
            watermark = max(watermark, event["time"])
        watermarks.append(watermark)
    revised = {at: keys | cells[at] for at, keys in late_cells.items()}
    return cells, revised, totals, min(watermarks)


def revisions(records):
    return {place(each): published(each["revised"]) for each in records if "revised" in each}


def estimates(cells, options):
    return {at: numbers(sketch_of(keys, options).estimate()) for at, keys in cells.items()}


def sketch_of(keys, options):
    sketch = Sketch(k=options["k"], kind=options["sketch"])
    sketch.update(keys)
    return sketch


def numbers(estimate):
    return estimate.value, estimate.lower, estimate.upper, estimate.exact


def published(measure):
    return measure["estimate"], measure["lower"], measure["upper"], measure["exact"]


def place(record):
    return record["group"]["group"], ms(record["window"]["end"]) // 1000


@pytest.mark.parametrize("seed", range(60))
def test_the_two_stages_agree_with_the_model(seed):
    random, options, events, (hop, span, grace) = random_case(seed)
    app = LocalApp(options, partitions=random.randint(1, 3), idle_timeout="1w")
    for event in events:
        app.send(event, partition=random.randrange(len(app.inputs)))
        if random.random() < 0.02:
            app.tick(1, most=[random.randrange(50) for _ in app.inputs])
        if random.random() < 0.003:
            app.restart()
    app.tick(1)

    cells, revised, totals, watermark = model(app.inputs, options, hop, span, grace)
    expected = {
        (group, end): (*numbers(sketch_of(keys, options).estimate()), end + grace <= watermark)
        for (group, end), keys in cells.items()
    }
    assert {place(each): (*published(each), each["final"]) for each in app.results()} == expected
    assert revisions(app.results()) == estimates(revised, options)
    assert [app.status[name] for name in ("read", "late", "dropped")] == [len(events), *totals]
    for record in app.history:
        if record.get("final"):
            assert published(record) == expected[place(record)][:4]


@pytest.mark.parametrize("seed", range(100, 130))
def test_counting_a_file_agrees_with_the_model(seed):
    _, options, events, (hop, span, grace) = random_case(seed)
    if seed % 2:
        options, grace = options | {"grace": None}, 10**9
    cells, revised, *_ = model([events], options, hop, span, grace)
    records = offline(events, options)
    assert {place(each): published(each) for each in records} == estimates(cells, options)
    assert revisions(records) == estimates(revised, options)


@pytest.mark.parametrize("seed", range(200, 220))
def test_returning_users_agree_with_the_model(seed):
    _, options, events, (hop, span, grace) = random_case(seed)
    overlaps = {"again": {"a": "users", "b_earlier_by": options["window"]}}
    app = LocalApp(options, {"users": {}}, overlaps)
    for start in range(0, len(events), 80):
        app.send(*events[start : start + 80])
        app.tick(1)

    cells, revised, *_ = model([events], options, hop, span, grace)
    for keys_of, part in (
        (cells, lambda each: each),
        (cells | revised, lambda e: e.get("revised", e)),
    ):
        expected = {}
        for (group, end), keys in keys_of.items():
            earlier = keys_of.get((group, end - hop * span), ())
            both = overlap(sketch_of(keys, options), sketch_of(earlier, options))
            expected[group, end] = numbers(both.intersection), numbers(both.share_of_b)
        found = {
            place(each): (
                published(part(each)["intersection"]),
                published(part(each)["share_of_b"]),
            )
            for each in app.results("overlap")
        }
        assert found == expected
