"""Saved files, and questions to them."""

import json
from pathlib import Path

from jsonschema import Draft202012Validator

from tests.support.file_commands import counts, invoke, written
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


def refusal(*arguments: object) -> str:
    result = invoke("query", *arguments)
    assert (result.exit_code, result.stdout) == (2, ""), result.stderr
    return result.stderr
