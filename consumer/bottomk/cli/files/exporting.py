"""Writes cells with their theta sketches as JSON Lines or Parquet."""

from base64 import b64decode
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

from bottomk.cli.files.saved import replacing
from bottomk.counting.query.asking import Answer
from bottomk.counting.results.rows import Record, group_column
from bottomk.errors import ConfigError

_JSON_SUFFIXES, _PARQUET_SUFFIX = (".jsonl", ".ndjson", ".json"), ".parquet"
_JSON_START, _PARQUET_MARK = b'{"v":1,"type":"cell",', b"bottomk.export"
_ROW_GROUP_BYTES, _ROW_BYTES = 64 << 20, 1000


def check_export_target(path: Path) -> None:
    """Only an earlier export may be overwritten, or an empty file."""
    if path.suffix.lower() not in (_PARQUET_SUFFIX, *_JSON_SUFFIXES):
        raise ConfigError(f"cannot tell the format of {path}; end its name in .parquet or .jsonl")
    if _is_parquet(path) and not find_spec("pyarrow"):
        raise ConfigError("writing Parquet needs pyarrow; install the extra bottomk[parquet]")
    if path.exists() and not (path.is_file() and _is_export(path)):
        raise ConfigError(
            f"--save would overwrite {path}, which is not an export; choose another name"
        )


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == _PARQUET_SUFFIX


def _is_export(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            if file.read(len(_JSON_START)) in (b"", _JSON_START):
                return True
            if not _is_parquet(path):
                return False
            import pyarrow.parquet as pq

            return _PARQUET_MARK in (pq.read_schema(file).metadata or {})
    except (OSError, ValueError):
        return False


def save_export(path: Path, answer: Answer) -> None:
    with replacing(path) as file:
        if _is_parquet(path):
            _write_parquet(file, answer)
        else:
            file.writelines(answer.lines())


def _write_parquet(file: BinaryIO, answer: Answer) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    time = pa.timestamp("ms", "UTC")
    first = {"counter": pa.string(), "window_start": time, "window_end": time}
    last = {
        **dict.fromkeys(("estimate", "lower", "upper"), pa.int64()),
        "confidence": pa.float64(),
        **dict.fromkeys(("exact", "final", "revised", "incomplete"), pa.bool_()),
        "since": time,
        "seed_fingerprint": pa.string(),
        "sketch": pa.binary(),
    }
    groups = {
        field: group_column(field, first | last)
        for layout in answer.layouts
        for field in layout.group_by
    }
    columns = first | dict.fromkeys(groups.values(), pa.string()) | last
    schema = pa.schema(columns, {_PARQUET_MARK: b"1"})
    with pq.ParquetWriter(file, schema) as writer:
        rows, size = [], 0
        for record in answer.records:
            rows.append(
                _flat(record) | {groups[name]: each for name, each in record["group"].items()}
            )
            size += len(record["sketch"]) + _ROW_BYTES
            if size > _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_pylist(rows, schema))
                rows, size = [], 0
        writer.write_table(pa.Table.from_pylist(rows, schema))


def _flat(record: Record) -> dict[str, Any]:
    """As in other tables, the figures are the revised ones if there are any."""
    times = {f"window_{end}": time for end, time in (record["window"] or {}).items()}
    times |= {"since": record["since"]} if "since" in record else {}
    return {
        **record,
        **record.get("revised", {}),
        **{name: datetime.fromisoformat(time) for name, time in times.items()},
        "sketch": b64decode(record["sketch"]),
        **{name: name in record for name in ("revised", "incomplete")},
    }
