"""The output topic is what the schema and the docs say."""

import json
import re
import shlex
import subprocess
from collections.abc import Iterator
from typing import Any

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient
from jsonschema import Draft202012Validator

from scripts.rig import App, Kafka, Output, Record
from tests.support.operating import DOCS, doc_table, tool

SCHEMA = json.loads((DOCS / "output.schema.json").read_text())
VALIDATOR = Draft202012Validator(SCHEMA)
HOUR_MS = 3_600_000
TEN_O_CLOCK_MS = 1_767_607_200_000
CONFIG = """
key = "user"
k = 64

[counters.hourly]
group_by = "land"
window = "1h"

[overlaps.returning]
a = "hourly"
b_earlier_by = "1h"

[overlaps.neighbours]
a = "hourly"
a_group = {land = "DK"}
b_group = {land = "SE"}
"""


def events(hour: int) -> Iterator[Record]:
    for land, users in {"DK": 500, "SE": 20, None: 3}.items():
        for user in range(hour, hour + users):
            yield Record({"user": user, "land": land}, timestamp=TEN_O_CLOCK_MS + hour * HOUR_MS)


@pytest.fixture(scope="module")
def counted(kafka: Kafka, tmp_path_factory: pytest.TempPathFactory) -> App:
    """Its second run has a new counter, deleted records and a late one, for the optional fields."""
    app, config = App(kafka, partitions=1), tmp_path_factory.mktemp("schema") / "app.toml"
    config.write_text(CONFIG)
    app.send([*events(0), *events(1)])
    app.run("--config", config)

    app.send([{"user": 0}, *events(2), next(events(0))])
    admin = AdminClient(kafka.config)
    for deleted in admin.delete_records([TopicPartition(app.topic, 0, 2 * 523 + 1)]).values():
        deleted.result()
    config.write_text(f"{CONFIG}\n[counters.ever]\n")
    app.run("--config", config, "--accept-loss", "--emit-sketch")
    return app


@pytest.fixture(scope="module")
def records(counted: App) -> list[Output]:
    return [record for _, record in counted.history()]


def test_the_schema_is_one() -> None:
    assert Draft202012Validator(Draft202012Validator.META_SCHEMA).is_valid(SCHEMA)


def test_real_output_is_valid(records: list[Output]) -> None:
    assert [error.message for each in records for error in VALIDATOR.iter_errors(each)] == []
    for kind in ("distinct", "overlap"):
        for flag in ("exact", "final"):
            assert {each[flag] for each in records if each["type"] == kind} == {True, False}
    assert any(each.get("window", {}) is None for each in records)
    assert any(each.get("group") == {"land": None} for each in records)


def test_the_schema_names_just_the_fields_that_are_written(records: list[Output]) -> None:
    common = SCHEMA["properties"].keys()
    assert common <= {field for each in records for field in each}
    only_from_queries = {"sets", "share", "retention", "funnel", "frequency"}
    kinds = set(SCHEMA["properties"]["type"]["enum"]) - only_from_queries
    assert {each["type"] for each in records} == kinds
    for kind in kinds:
        written = {field for each in records if each["type"] == kind for field in each}
        # The export tests have a topic that is too small for a sketch, and queries add the rest.
        unseen = {"sketch_trimmed", "filling", "a", "b", "held_by"}
        assert written - common - unseen == SCHEMA["$defs"][kind]["properties"].keys() - unseen


def test_few_fields_are_optional_and_fields_may_be_added(records: list[Output]) -> None:
    for record in {each["type"]: each for each in records}.values():
        assert VALIDATOR.is_valid(record | {"later": 1})
        for field in record:
            rest = {name: value for name, value in record.items() if name != field}
            assert VALIDATOR.is_valid(rest) == (
                field in ("since", "incomplete", "revised", "dropped", "sketch", "count", "held_by")
            ), field


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("distinct", {"v": 2}),
        ("distinct", {"type": "overlap"}),
        ("distinct", {"estimate": 1.5}),
        ("distinct", {"lower": -1}),
        ("distinct", {"confidence": 99}),
        ("distinct", {"group": {"land": 45}}),
        ("distinct", {"window": {"start": "2026-01-05T10:00:00Z"}}),
        ("distinct", {"since": "2026-01-05 10:00"}),
        ("overlap", {"jaccard": {"estimate": 2, "lower": 0, "upper": 1, "exact": False}}),
        ("overlap", {"union": 7}),
        ("status", {"watermark": TEN_O_CLOCK_MS}),
        ("status", {"incomplete": False}),
    ],
)
def test_a_wrong_record_is_not_valid(records: list[Output], kind: str, change: Any) -> None:
    record = next(each for each in records if each["type"] == kind)
    assert not VALIDATOR.is_valid(record | change)


def test_kcat_reads_the_topic_as_the_docs_say(counted: App) -> None:
    (line,) = re.findall(r"^kcat (.*)", (DOCS / "monitoring.md").read_text(), re.MULTILINE)
    ours = {"localhost:9092": counted.kafka.bootstrap, "visitors": counted.output}
    command = [tool("kcat"), *(ours.get(word, word) for word in shlex.split(line))]
    printed = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    pairs = [each.split(b"\t") for each in printed.splitlines()]
    table = {key: json.loads(value) for key, value in pairs}
    assert table == dict(counted.history())

    key_fields = {
        row[0]: row[1].split(", ") for row in doc_table("monitoring.md", "The output topic")
    }
    for key, record in table.items():
        fields = ["type", *key_fields[record["type"]]]
        assert json.loads(key) == {field: record[field] for field in fields}
