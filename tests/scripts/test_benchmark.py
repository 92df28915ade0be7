"""The benchmark's files and chart. Its sections are checked by running them with `--quick`."""

import csv
import json
from collections import defaultdict
from xml.etree import ElementTree

import pyarrow.parquet as pq
import pytest

from scripts.benchmark.chart import Panel, draw
from scripts.benchmark.event_files import true_counts, write_events


def test_every_format_holds_the_events_whose_counts_are_called_true(tmp_path):
    pytest.importorskip("duckdb")
    paths = write_events(tmp_path, 3000)
    for events in (
        csv.DictReader(paths["CSV"].read_text().splitlines()),
        map(json.loads, paths["JSON lines"].read_text().splitlines()),
        pq.read_table(paths["Parquet"]).to_pylist(),
    ):
        users = defaultdict(set)
        for event in events:
            users[event["country"], str(event["time"])[:10]].add(event["user_id"])
        assert {cell: len(each) for cell, each in users.items()} == true_counts(3000, grouped=True)
        assert {("", ""): len(set().union(*users.values()))} == true_counts(3000, grouped=False)


def test_the_chart_names_each_contender_and_rate_in_the_same_bytes_each_time(tmp_path):
    pytest.importorskip("matplotlib")
    rows = {"Rates": [Panel("Events", {"bottomk": 1.5, "A peer": 0.25})]}
    first, second = tmp_path / "first.svg", tmp_path / "second.svg"
    draw(rows, first)
    draw(rows, second)
    assert first.read_bytes() == second.read_bytes()
    texts = {each.text for each in ElementTree.parse(first).findall(".//{*}text")}
    assert texts == {"Rates", "Events", "bottomk", "1.50", "A peer", "0.250"}
