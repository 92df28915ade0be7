"""Apps and saved files as each format version stored them."""

import json
from pathlib import Path

from scripts.rig import Record


def without_times(records):
    """Without what depends on when and how far the records were read."""
    kept = (each | dict.fromkeys(["emitted_at", "final", "filling"]) for each in records)
    return sorted(kept, key=lambda each: json.dumps(each, sort_keys=True))


def with_count(record):
    """Earlier releases had no `count`."""
    if record["type"] != "distinct":
        return record
    return record | {"count": record.get("revised", record)["estimate"]}


class Frozen:
    def __init__(self, version):
        self.directory = Path(__file__).parents[1] / "fixtures" / f"app-v{version}"
        self.saved = bytes.fromhex("".join(self.lines("saved.hex")))
        self.commits = self.lines("commits.jsonl")
        self.state = [
            Record(bytes.fromhex(value) or None, bytes.fromhex(key), int(partition))
            for partition, key, value in (line.split(",") for line in self.lines("state.csv"))
        ]
        self.results = self.saved_results = self._records("results.jsonl")
        # A file also keeps the windows that the app has expired.
        if (self.directory / "saved-results.jsonl").exists():
            self.saved_results = self._records("saved-results.jsonl")

    def lines(self, name):
        return (self.directory / name).read_text().splitlines()

    def _records(self, name):
        return without_times(with_count(json.loads(line)) for line in self.lines(name))


V1, V2 = VERSIONS = Frozen(1), Frozen(2)
