"""query sets and query retention."""

import csv
import re
from random import Random

import pytest

from bottomk import Sketch
from tests.support.file_commands import invoke
from tests.support.queries import query, refusal, save
from tests.support.terminal import Terminal

DAILY = ["--key", "user", "--window", "1d", "--time-field", "day"]
STEPS = ["--set", "v:step=view", "--set", "c:step=cart", "--set", "b:step=buy"]
_random = Random(0)
EVENTS = [
    {"user": _random.randrange(60 * day), "step": step, "land": land, "day": f"2025-03-0{day}"}
    for day in (1, 2, 3, 5)
    for land in ("DK", "SE, north", None)
    for step, count in (("view", 40), ("cart", 20), ("buy", 8))
    for _ in range(count)
]


def users(**wanted):
    return {e["user"] for e in EVENTS if all(e[name] == each for name, each in wanted.items())}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    path = tmp_path_factory.mktemp("shop") / "shop.bk"
    return save(path, EVENTS, *DAILY, "--group-by", "step", "--group-by", "land")


@pytest.mark.parametrize(
    "expression", ["v", "(v & c) - b", "v | c & b", "v - c - b", "v & c - b | b - v", "((v-(c-b)))"]
)
def test_an_expression_counts_as_python_sets_do(shop, expression):
    records = query("sets", shop, expression, *STEPS, "--by", "land")
    assert len(records) == 3
    for record in records:
        sets = {step[0]: users(step=step, **record["group"]) for step in ("view", "cart", "buy")}
        size = len(eval(expression, sets))
        assert [record[name] for name in ("estimate", "lower", "upper", "exact")] == [size] * 3 + [
            True
        ]


def test_a_set_names_its_groups_and_its_period(shop):
    first = "first:land=SE, north,to=2025-03-02"
    arguments = ["--set", first, "--set", "rest:from=2025-03-05,land=", "--group", "step=view"]
    (record,) = query("sets", shop, "first & rest", *arguments)
    early = users(step="view", land="SE, north", day="2025-03-01")
    assert record["estimate"] == len(early & users(step="view", land=None, day="2025-03-05")) > 0
    assert record["window"] == {"start": "2025-03-01T00:00:00Z", "end": "2025-03-06T00:00:00Z"}


def test_sets_of_two_counters(tmp_path):
    config = tmp_path / "two.toml"
    config.write_text('[counters.from]\nkey = "from"\n[counters.to]\nkey = "to"\ngroup_by = "from"')
    mail = save(
        tmp_path / "mail.bk", [{"from": 1, "to": 2}, {"from": 2, "to": 3}], "--config", config
    )
    sets = ["--set", "in:counter=to,group.from=1", "--set", "out:counter=from"]
    assert query("sets", mail, "in & out", *sets)[0]["estimate"] == 1
    assert "the set 'in': choose a counter" in refusal("sets", mail, "in", "--set", "in")


def test_a_wide_interval_comes_with_a_k_that_narrows_it(tmp_path):
    sides = {"a": range(40_000), "b": range(39_000, 80_000)}
    events = [{"user": user, "side": side} for side in sides for user in sides[side]]

    def both(k):
        path = save(tmp_path / "wide.bk", events, "--key", "user", "--group-by", "side", "--k", k)
        return "sets", path, "a & b", "--set", "a:side=a", "--set", "b:side=b"

    (record,), (a, b) = query(*both(512)), (Sketch(k=512), Sketch(k=512))
    a.update(sides["a"])
    b.update(sides["b"])
    size = (a & b).estimate()
    assert (record["lower"], record["estimate"], record["upper"]) == (
        size.lower,
        size.value,
        size.upper,
    )
    assert f"--k {record['suggested_k']}" in invoke("query", *both(512)).stderr
    (narrow,) = query(*both(record["suggested_k"]))
    assert "suggested_k" not in narrow
    assert 800 < narrow["lower"] <= 1000 <= narrow["upper"] < 1200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["v &"], "the name of a set at the end"),
        (["v + c"], "&, - or | at character 3"),
        (["(v"], "expected ) at the end"),
        (["v)"], "at character 2"),
        (["(" * 3000], "longer than the limit"),
        (["v & cc"], "no --set defines 'cc'"),
        (["x", "--set", "x=1"], "NAME:FIELD=VALUE"),
        (["x", "--set", "x:stp=view"], "did you mean 'step'"),
        (["x", "--set", "x:from=1d,from=2d"], "more than one from="),
        (["v", "--by", "town"], "not grouped by 'town'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_expression(shop, arguments, message):
    assert message in refusal("sets", shop, *arguments, *STEPS)


def test_a_mistyped_value_is_pointed_out(shop):
    result = invoke("query", "sets", shop, "v", "--set", "v:step=veiw")
    assert "is selected for the set 'v'" in result.stderr


@pytest.mark.parametrize("first", [1, 2])
def test_retention_follows_each_cohort(shop, first):
    since = ["--from", f"2025-03-0{first}"] * (first > 1)
    records = query("retention", shop, *since, "--group", "step=view", "--by", "land")
    assert len(records) == 3 * (5 - first)
    for record in records:
        days = {
            day: users(step="view", day=f"2025-03-0{day}", **record["group"])
            for day in range(first, 6)
        }
        day = int(record["window"]["start"][9])
        cohort = days[day].difference(*(days[earlier] for earlier in range(first, day)))
        assert (record["estimate"], record["first_since"][:10]) == (
            len(cohort),
            f"2025-03-0{first}",
        )
        shares = {then - day: len(cohort & days[then]) / len(cohort) for then in range(day + 1, 6)}
        assert {each["after"]: each["estimate"] for each in record["returned"]} == shares


def test_the_triangle_as_a_table_and_as_csv(shop):
    lines = invoke("query", "retention", shop, "--periods", 2).stdout.splitlines()
    assert lines[0].endswith("since 2025-03-01T00:00:00Z")
    assert lines[1].split() == ["first", "seen", "keys", "+1", "+2"]
    assert [line.count("%") for line in lines[3:]] == [2, 2, 2, 0]
    rows = list(csv.DictReader(invoke("query", "retention", shop, "--csv").stdout.splitlines()))
    assert [row["after"] for row in rows] == list("0123401230120")


def test_the_triangle_is_shaded_and_fits_a_terminal(shop):
    with Terminal("query", "retention", shop, columns=40) as terminal:
        assert terminal.exit_code() == 0
        assert "2 more columns do not fit" in terminal.text
        assert len(set(re.findall(rb"\[48;5;(\d+)m", terminal.written))) > 1


@pytest.mark.parametrize(
    "options", [["--key", "user"], [*DAILY, "--hop", "12h"], [*DAILY, "--cumulate", "12h"]]
)
def test_retention_needs_tumbling_windows(tmp_path, options):
    path = save(tmp_path / "other.bk", EVENTS, *options)
    assert "retention needs a --window" in refusal("retention", path)


def test_a_triangle_past_the_limit_is_refused(tmp_path):
    events = [{"user": 1, "day": day} for day in ("1990-01-01", "2025-01-01")]
    path = save(
        tmp_path / "long.bk", events, "--key", "user", "--window", "1m", "--time-field", "day"
    )
    assert "narrow it with --periods" in refusal("retention", path)
    assert len(query("retention", path, "--periods", 3)) == 2


def test_late_events_revise_the_answers(tmp_path):
    visits = [("a", 1), ("b", 1), ("a", 2), ("c", 3), ("b", 2)]
    events = [{"user": user, "day": f"2025-03-0{day}"} for user, day in visits]
    path = save(tmp_path / "late.bk", events, *DAILY, "--grace", "0s")
    (back,) = query("sets", path, "x & y", "--set", "x:to=2025-03-02", "--set", "y:from=2025-03-02")
    assert (back["estimate"], back["revised"]["estimate"]) == (1, 2)
    cohort = query("retention", path)[0]
    assert [each["returned"][0]["estimate"] for each in (cohort, cohort["revised"])] == [0.5, 1]
