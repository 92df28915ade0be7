"""An app and a saved file as format version 1 stored them."""

import json
from pathlib import Path

from scripts.rig import Record

APP = Path(__file__).parents[1] / "fixtures" / "app-v1"
SAVED = bytes.fromhex((APP / "saved.hex").read_text())
COMMITS = (APP / "commits.jsonl").read_text().splitlines()
STATE = [
    Record(bytes.fromhex(value) or None, bytes.fromhex(key), int(partition))
    for partition, key, value in (
        line.split(",") for line in (APP / "state.csv").read_text().splitlines()
    )
]


def without_times(records):
    """Without what depends on when and how far the records were read."""
    return sorted((each | {"emitted_at": None, "final": None} for each in records), key=str)


def frozen_results():
    return without_times(map(json.loads, (APP / "results.jsonl").read_text().splitlines()))
