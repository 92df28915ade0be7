"""Hostile files end in our own error, in bounded memory and time."""

import bz2
import gzip
import io
import json
import random
import re
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.errors import BottomkError
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.files.reader import FileOptions, read_file
from bottomk.records.formats.compression import zstd
from tests.support.columns import field_paths
from tests.support.file_commands import avro_container, zipped
from tests.support.serialisers import avro_record

# The caps are on top of what a process holds once the libraries and kernels are loaded.
UNDER_CAPS = """
import json, resource, sys, time
import psutil
from bottomk.errors import BottomkError
from bottomk.records.files.reader import FileOptions, read_file
from bottomk.records.paths import FieldPath

def outcome(path):
    fields = [FieldPath.of("@value" if ".txt" in path else "a")]
    try:
        chunks = read_file(path, FileOptions(), fields)
        return f"{sum(chunk.records.size for chunk in chunks)} rows"
    except BottomkError as error:
        return f"{type(error).__name__}: {error}"

for path in sys.argv[1:4]:
    outcome(path)
memory = psutil.Process().memory_info().data + (768 << 20)
resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
seconds = int(time.process_time()) + 60
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
print(json.dumps([outcome(path) for path in sys.argv[4:]]))
"""


def parquet(column, **options) -> bytes:
    file = io.BytesIO()
    pq.write_table(pa.table({"a": column}), file, **options)
    return file.getvalue()


def hostile_files() -> dict[str, tuple[bytes, str]]:
    long, many = b"x" * (MAX_RECORD_BYTES + 1), 10_000
    line = b"x" * 1023 + b"\n"
    shared = pa.DictionaryArray.from_arrays(np.zeros(4000, np.int32), ["x" * (1 << 20)])
    return {
        "bomb.txt.zst": (zstd.compress(line * 4096) * many, "LimitError: .* expands more than"),
        "bomb.txt.gz": (gzip.compress(b"x" * (1 << 22) + b"\n") * 1000, "LimitError: .* expands"),
        "bomb.txt.bz2": (bz2.compress(line * 512) * many, "LimitError: .* expands more than"),
        "bomb.txt.zip": (
            zipped({"a.zst": zstd.compress(line * 4096) * many}),
            "LimitError: .* expands",
        ),
        "endless.txt.zst": (
            zstd.compress(long) * many,
            "LimitError: .* line 1: the line is longer",
        ),
        "longest.txt": (b"a\n" + long[1:] + b"\nb", "3 rows"),
        "long.jsonl": (b'{}\n{}\n"' + long + b'"\n', "LimitError: .* line 3: the line is longer"),
        "long.json": (b'[1,\n"' + long + b'"]', "LimitError: .* line 2: a JSON record is longer"),
        "long.csv": (b"a,b\n1," + long, "LimitError: .* line 2"),
        "deep.json": (b"[" * 10**7, "LimitError: .* nested deeper"),
        "deep.jsonl": (b"{}\n" + b"[" * 10**6 + b"]" * 10**6, "LimitError: .* line 2: .* nested"),
        "open.csv": (b'a\n"open\n' + line * 20_000, "20001 rows"),
        "quotes.csv": (b"a,b\n" + (b"x" * 200 + b'","\n') * many, "DataError: .* too many quotes"),
        "long.parquet": (parquet([long]), "LimitError: .* row 1 is longer"),
        "bomb.parquet": (parquet([long * 5], compression="zstd"), "LimitError: .* expands"),
        "shared.parquet": (parquet(shared, store_schema=False), "4000 rows"),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.slow
def test_limits_hold_under_caps(tmp_path):
    warm_up = {"w.jsonl": b'{"a": []}\n{"a": 1}', "w.csv": b"a\n1", "w.parquet": parquet(["x"])}
    cases = hostile_files()
    files = warm_up | {name: content for name, (content, _) in cases.items()}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    child = subprocess.run(
        [sys.executable, "-c", UNDER_CAPS, *files], cwd=tmp_path, capture_output=True, check=False
    )
    for name in files:
        (tmp_path / name).unlink()
    assert child.returncode == 0, child.stderr.decode()
    for (_, expected), outcome in zip(cases.values(), json.loads(child.stdout), strict=True):
        assert re.match(expected, outcome), outcome


SAMPLES = {
    "t.csv": 'Title\n\na;b\n1;"x\r\ny"\né;2\n'.encode(),
    "t.tsv": "a\tb\n1\t2\n".encode("utf-16"),
    "t.json": b'[\n{"a": "x\\"", "b": [1, {}]},\n{"a": 1e400}]',
    "t.jsonl": b'{"a": [1, 2]}\n{"rows": [{"a": 1}]}\n',
    "t": b'{\n"a": 1\n}\n',
    "t.parquet": parquet([{"b": ["x", None]}, None], compression="none"),
    "t.csv.gz": gzip.compress(b"a\n1\n", mtime=0),
    "t.zip": zipped({"d=1/t.csv": b"a\n1\n"}),
    "t.avro": avro_container(avro_record("R", a=["null", "string"]), [{"a": "x"}], "deflate"),
}


@pytest.mark.parser
@pytest.mark.parametrize("name", SAMPLES)
def test_any_damage_gives_a_result_or_our_own_error(tmp_path, name):
    rng, path = random.Random(name), tmp_path / name
    outcomes = set()
    for _ in range(300):
        content = bytearray(SAMPLES[name])
        for _ in range(rng.randrange(4)):
            at, size = rng.randrange(len(content) + 1), rng.choice([0, 1, 1, 1, 5])
            content[at : at + size] = rng.choices(
                b'"\\[]{},;\t\r\n\0 a1\xef\xff', k=rng.randrange(3)
            )
        path.write_bytes(content)
        fields = rng.choice([["a"], ["a", "b"], ["a.b"], ["@value"], []])
        try:
            for chunk in read_file(
                str(path), FileOptions(payloads=not fields), field_paths(*fields)
            ):
                sizes = {column.texts.size for column in chunk.records.columns.values()}
                sizes |= {chunk.lines.size, (chunk.lines if fields else chunk.payloads).size}
                assert sizes == {chunk.records.size}
            outcomes.add("read")
        except BottomkError as error:
            outcomes.add("refused" if str(error).isprintable() else str(error))
    assert outcomes == {"read", "refused"}
