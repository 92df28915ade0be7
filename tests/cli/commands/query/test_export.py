"""Sketches handed to other tools: query export, --emit-sketch and bottomk.load."""

import json
from base64 import b64decode
from datetime import UTC, datetime

import pyarrow.parquet as pq
import pytest
from datasketches import compact_theta_sketch, theta_union
from jsonschema import validate

import bottomk
from tests.support.file_commands import counts, invoke, written
from tests.support.operating import DOCS
from tests.support.queries import refusal, save

DAILY = ["--key", "user", "--window", "1d", "--time-field", "day", "--grace", "0s"]
VISITS = [(range(5000), 1), (range(100), 2), ([7], 4), (range(90, 120), 2)]
EVENTS = [
    {"user": user, "Sketch": "x", "day": f"2025-03-0{day}"}
    for users, day in VISITS
    for user in users
]


def theta_of(text):
    return compact_theta_sketch.deserialize(b64decode(text))


@pytest.fixture
def days(tmp_path):
    return save(tmp_path / "days.bk", EVENTS, *DAILY, "--k", 1024, "--group-by", "Sketch")


def test_json_lines_have_each_cell_with_all_its_keys(days):
    first, second, _ = map(json.loads, invoke("query", "export", days).stdout.splitlines())
    assert theta_of(first["sketch"]).get_estimate() == pytest.approx(first["estimate"], abs=1)
    assert (second["estimate"], second["revised"]["estimate"]) == (100, 120)
    assert theta_of(second["sketch"]).get_estimate() == 120
    assert (second["group"], second["window"]["end"]) == ({"Sketch": "x"}, "2025-03-03T00:00:00Z")


def test_parquet_rows_unite_in_datasketches(days, tmp_path):
    target, union = tmp_path / "days.parquet", theta_union()
    for since in "2025-03-01", "2025-03-02":
        assert invoke("query", "export", days, "--from", since, "--save", target).exit_code == 0
    rows = pq.read_table(target).to_pylist()
    assert [(row["estimate"], row["revised"], row["group.Sketch"]) for row in rows] == [
        (120, True, "x"),
        (1, False, "x"),
    ]
    assert rows[0]["window_start"] == datetime(2025, 3, 2, tzinfo=UTC)
    for row in rows:
        union.update(compact_theta_sketch.deserialize(row["sketch"]))
    assert union.get_result().get_estimate() == 120


@pytest.mark.parametrize("name", ["days.jsonl", "days.bk", "other.parquet"])
def test_an_export_overwrites_no_other_file(days, name):
    written(days.with_name("other.parquet"), "PAR1 and more")
    before = days.with_name(name).read_bytes()
    assert name in refusal("export", days, "--save", days.with_name(name))
    assert days.with_name(name).read_bytes() == before


def test_load_gives_the_cells_of_a_saved_file(days, tmp_path):
    first, second, last = bottomk.load(str(days))
    assert (second.counter, second.group) == ("distinct", {"Sketch": "x"})
    assert (second.start, second.end) == (first.end, datetime(2025, 3, 3, tzinfo=UTC))
    assert (second.sketch - last.sketch).estimate().value == 119
    first.sketch.update(range(9000))
    fresh = bottomk.Sketch(k=1024)
    fresh.update(range(9000))
    assert first.sketch == fresh
    with pytest.raises(bottomk.BottomkError, match="not a saved file"):
        bottomk.load(tmp_path / "days.jsonl")


def test_count_emits_sketches(days):
    records = counts(days.with_suffix(".jsonl"), *DAILY, "--emit-sketch")
    assert [theta_of(each["sketch"]).get_estimate() for each in records] == [5000, 120, 1]


@pytest.mark.parametrize("limit", [1_048_588, 10_000])
def test_final_and_revised_records_carry_a_sketch_that_fits_the_topic(app, limit):
    app.topic = app.kafka.new_topic(1)
    app.output = app.kafka.new_topic(1, {"max.message.bytes": str(limit)})
    app.send(EVENTS)
    log = app.run(*DAILY, "--emit-sketch", "--history-records", 0)
    large, revised, still_open = sorted(app.results(), key=lambda each: each["window"]["start"])
    assert ("sketch" in still_open, theta_of(revised["sketch"]).get_estimate()) == (False, 120)
    sketch, is_trimmed = theta_of(large["sketch"]), limit < 50_000
    assert sketch.get_lower_bound(3) <= 5000 <= sketch.get_upper_bound(3)
    assert {sketch.is_estimation_mode(), "sketch_trimmed" in large, "trimmed" in log} == {
        is_trimmed
    }
    validate(large, json.loads((DOCS / "output.schema.json").read_text()))
