"""JSON records. A kernel reads the usual ones, and orjson the rest."""

import json
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from bottomk.records.batch import WHOLE_VALUE, Column, Records
from bottomk.records.fields.documents import field_names, records_of, values_at
from bottomk.sketch.texts import Texts
from bottomk_kernels import json_scan
from bottomk_kernels.jit import Bytes, Rows

# Appended to a buffer of records, so that the scanner can read ahead in the last ones too.
PADDING = bytes(json_scan.PADDING)
# orjson's own limit.
MAX_DEPTH = 1024
_EXACT_FLOATS = 2.0**53
_MAX_SCANNED_DOTS = 8
_SAMPLE_ROWS = 50


def pack_json(values: Sequence[bytes]) -> Texts:
    lengths = np.fromiter(map(len, values), np.int64, len(values))
    ends = np.cumsum(lengths + 1) - 1
    return Texts(np.frombuffer(b"\0".join([*values, PADDING]), np.uint8), ends - lengths, ends)


def scan_json(records: Texts, fields: Sequence[str]) -> Records:
    """As `parse_json`, and quick where a zero byte or a line feed follows each record."""
    tree = _path_tree(tuple(fields))
    if tree is None:
        return parse_json(records.tolist(), fields)
    starts, ends = np.zeros((2, len(fields), records.size), np.int64)
    unusual = np.empty(records.size, np.bool_)
    json_scan.scan(*records, *tree, starts, ends, unusual)
    columns = {
        field: Column(Texts(records.data, starts[at], ends[at])) for at, field in enumerate(fields)
    }
    rejected = {}
    if (rows := np.flatnonzero(unusual)).size:
        parsed = parse_json(records.take(rows).tolist(), fields)
        columns = {field: columns[field].patched(rows, parsed.columns[field]) for field in fields}
        rejected = {int(rows[row]): cause for row, cause in parsed.rejected.items()}

    def sampled_names() -> list[str]:
        sample = records.take(slice(None, None, max(1, records.size // _SAMPLE_ROWS)))
        return field_names(_parse_all(sample.tolist())[0])

    return Records(records.size, columns, rejected, sampled_names)


def parse_json(values: Sequence[bytes], fields: Sequence[str]) -> Records:
    documents, rejected = _parse_all(values)
    inexact = {
        row
        for field in fields
        for row, value in enumerate(values_at(documents, field))
        if _may_be_rounded(value)
    }
    for row in inexact:
        try:
            documents[row] = json.loads(values[row], parse_float=_exact_number)
        except (RecursionError, ValueError):
            documents[row], rejected[row] = (
                None,
                "JSON that is too deep or too long to read exactly",
            )
    return records_of(documents, fields, rejected)


def _parse_all(values: Sequence[bytes]) -> tuple[list[Any], dict[int, str]]:
    documents: list[Any] = [None] * len(values)
    rejected = {}
    for row, value in enumerate(values):
        try:
            documents[row] = orjson.loads(value)
        except orjson.JSONDecodeError as error:
            if value.strip():
                rejected[row] = _cause(value, error)
    return documents, rejected


def _cause(value: bytes, error: orjson.JSONDecodeError) -> str:
    if value[0] == 0 and len(value) > 5:
        return (
            "not JSON, but framed by a Schema Registry serialiser; "
            "use --format avro, protobuf or json-schema"
        )
    if "depth" in error.msg:
        return f"JSON nested past the depth limit of {MAX_DEPTH:,} levels"
    if "not valid UTF-8" in error.msg:
        return "not JSON: its text is not UTF-8"
    return f"not JSON: {error.msg} at character {error.pos + 1}"


def _may_be_rounded(value: object) -> bool:
    """orjson reads an integer past 64 bits as a float, which would merge different keys."""
    if type(value) is list:
        return any(type(item) is float and abs(item) >= _EXACT_FLOATS for item in value)
    return type(value) is float and abs(value) >= _EXACT_FLOATS


def _exact_number(literal: str) -> float | Decimal:
    number = float(literal)
    return Decimal(literal) if abs(number) >= _EXACT_FLOATS else number


@lru_cache(maxsize=16)
def _path_tree(fields: tuple[str, ...]) -> tuple[Rows, Bytes] | None:
    """The scanner's tree of wanted paths, or None if it would be too large."""
    if any(field.count(".") > _MAX_SCANNED_DOTS for field in fields):
        return None
    columns: dict[tuple[str, ...], int] = {(): json_scan.NO_COLUMN}
    for column, field in enumerate(fields):
        steps = () if field == WHOLE_VALUE else tuple(field.split("."))
        for depth in range(len(steps)):
            columns.setdefault(steps[:depth], json_scan.NO_COLUMN)
            # A name with dots in it can match several steps at once.
            for end in range(depth + 2, len(steps) + 1):
                columns[*steps[:depth], ".".join(steps[depth:end])] = json_scan.ALWAYS_UNUSUAL
        columns[steps] = column
    if len(columns) > json_scan.MAX_NODES:
        return None
    numbers = {path: number for number, path in enumerate(columns)}
    nodes = np.full(len(columns), -1, json_scan.NODE)
    nodes["column"] = list(columns.values())
    names = b""
    for path, number in list(numbers.items())[1:]:
        parent, name = numbers[path[:-1]], path[-1].encode(errors="surrogatepass")
        nodes[number] = (
            parent,
            -1,
            nodes[parent]["first_child"],
            len(names),
            len(name),
            columns[path],
        )
        nodes[parent]["first_child"] = number
        names += name
    return nodes, np.frombuffer(names + PADDING, np.uint8)
