"""The same keys give byte-identical sketches from every form of file."""

import gzip
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk import Sketch
from bottomk.cli.files.counting import count_files
from bottomk.counting.plan.options import make_plan
from bottomk.records.files.reader import FileOptions
from bottomk.records.formats.compression import zstd
from tests.support.file_commands import avro_container, counts, written, zipped
from tests.support.serialisers import avro_record

INTEGERS = [*range(-50, 900), 2**53, 2**53 + 1, 2**63 - 1, -(2**63)]
TEXTS = ["007", "7", "Zoë", "a b", "€5", *(f"user-{number}" for number in range(900))]


def forms(keys):
    """By file name. A name that starts with "keys" has no fields."""
    lines = "".join(f"{key}\n" for key in keys)
    objects = [{"n": 1.5, "id": key} for key in keys]
    table = "n,id\n" + "".join(f"1,{key}\n" for key in keys)
    parquet = io.BytesIO()
    pq.write_table(pa.table({"id": keys}), parquet, row_group_size=300)
    plain = {
        "keys.txt": lines.encode(),
        "keys-reversed-twice.txt": "".join(lines.splitlines(True)[::-1] * 2).encode(),
        "keys-notepad.txt": lines.replace("\n", "\r\n").encode("utf-16"),
        "keys.json": json.dumps(keys).encode(),
        "t.jsonl": "\n".join(map(json.dumps, objects)).encode(),
        "strings.jsonl": "\n".join(json.dumps({"id": str(key)}) for key in keys).encode(),
        "batch.jsonl": json.dumps({"id": keys}).encode(),
        "t.json": json.dumps(objects, indent=2, ensure_ascii=False).encode("utf-8-sig"),
        "t.csv": table.encode(),
        "t.tsv": table.replace(",", "\t").encode("utf-16"),
        "quoted.csv": ('"n"," ID "\n' + "".join(f'"a\nb","{key}"\n' for key in keys)).encode(),
        "excel.csv": f"Users;\n;\n{table};\n".replace(",", ";")
        .replace("\n", "\r\n")
        .encode("cp1252"),
        "t.parquet": parquet.getvalue(),
        "t.avro": avro_container(avro_record("Row", id=["long", "string"]), objects, "snappy"),
    }
    if keys is INTEGERS:
        plain["keys.u64"] = np.array(keys, "<i8").tobytes()
    return (
        plain
        | {f"{name}.gz": gzip.compress(content) for name, content in plain.items()}
        | {f"{name}.zst": zstd.compress(content) for name, content in plain.items()}
        | {f"{name}.zip": zipped({name: content}) for name, content in plain.items()}
    )


@pytest.mark.parametrize("keys", [INTEGERS, TEXTS], ids=["integers", "texts"])
@pytest.mark.parametrize("k", [64, 4096], ids=["estimating", "exact"])
def test_every_form_gives_the_same_sketch(tmp_path, keys, k):
    sketch = Sketch(k=k)
    sketch.update(keys)
    stored = {}
    for name, content in forms(keys).items():
        plan = make_plan({"key": "@value" if name.startswith("keys") else "id", "k": k})
        tally, _ = count_files(plan, [str(written(tmp_path / name, content))], FileOptions())
        (cells,) = tally.stores["distinct"].export()
        stored[name] = np.sort(cells.hashes).tobytes() + cells.limits.tobytes()
    assert stored == dict.fromkeys(stored, stored["keys.txt"])
    (record,) = counts(tmp_path / "keys.txt", "--k", k)
    assert record["estimate"] == sketch.estimate().value


def test_every_form_with_fields_saves_the_same_bytes(tmp_path):
    saved, target = {}, tmp_path / "saved"
    for name, content in forms(TEXTS).items():
        if not name.startswith("keys"):
            counts(written(tmp_path / name, content), "--key", "id", "--k", 64, "--save", target)
            saved[name] = target.read_bytes()
    assert saved == dict.fromkeys(saved, saved["t.csv"])
