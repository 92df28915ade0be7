"""Saved files, and questions to them."""

import json
from pathlib import Path

from jsonschema import Draft202012Validator

from bottomk.counting.query.answers import answer
from bottomk.counting.query.counter_state import (
    CounterStates,
    counter_states_of,
    reading_plan,
    united,
)
from bottomk.counting.query.questions import Question, Source
from bottomk.counting.query.sources import Stored
from bottomk.counting.state.partition_state import PartitionState
from scripts.simulation.model import Log
from tests.support.file_commands import counts, invoke, written
from tests.support.local_app import NOW_MS, LocalApp
from tests.support.operating import DOCS

_VALIDATOR = Draft202012Validator(json.loads((DOCS / "output.schema.json").read_text()))


def save(path: Path, events: object, *options: object) -> Path:
    source = written(path.with_suffix(".jsonl"), "\n".join(map(json.dumps, events)))
    counts(source, *options, "--save", path)
    return path


def query(*arguments: object) -> list[dict]:
    result = invoke("query", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    records = list(map(json.loads, result.stdout.splitlines()))
    for record in records:
        _VALIDATOR.validate(record)
    return records


def source_of(app: LocalApp) -> Stored:
    """What a reader of the app's state topic would find."""

    def read_partition(log: Log) -> CounterStates:
        state = PartitionState(reading_plan(app.manifest), app.manifest)
        for offset, record in log.fetch(0):
            state.read(offset, record.key, record.value)
        state.expire()
        return counter_states_of([state], app.manifest)

    return Stored("app", lambda _: united(map(read_partition, app.state.values())))


def ask(question: Question, source: Source, warnings: list[str] | None = None) -> list[dict]:
    found = answer(question, source, NOW_MS, ([] if warnings is None else warnings).append)
    records = list(map(json.loads, found.lines()))
    for record in records:
        if record["type"] != "cell":
            _VALIDATOR.validate(record)
    return records


def refusal(*arguments: object) -> str:
    result = invoke("query", *arguments)
    assert (result.exit_code, result.stdout) == (2, ""), result.stderr
    return result.stderr
