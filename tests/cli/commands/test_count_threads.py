"""Results, messages and their line numbers are the same for any number of threads."""

import csv
import gzip
import io
import json
import random
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bottomk
from bottomk.cli.files import counting
from bottomk.errors import ConfigError
from bottomk.records.files import source
from tests.support.file_commands import invoke, written

DAILY = ["--key", "user", "--group-by", "note", "--window", "1d", "--time-field", "at"]
ROWS = 1500


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 700)
    monkeypatch.setattr(counting, "_SMALL_BYTES", 20_000)


def events(seed):
    """Later ones are untidy, so that each warning has a first line of its own."""
    draw = random.Random(seed)
    for row in range(ROWS):
        user = draw.choice(["", "7.0", " u1"]) if row > 500 and draw.random() < 0.02 else None
        at = "never" if row > 900 and draw.random() < 0.02 else None
        day = max(1, 1 + row // 200 - 2 * (draw.random() < 0.03))
        yield {
            "user": f"u{draw.randrange(600)}" if user is None else user,
            "note": draw.choice(["a", "b", 'two\nlines, "quoted"\n']),
            "at": at or f"2026-01-{day:02}T10:00:00Z",
        }


def as_csv(rows):
    text = io.StringIO()
    csv.writer(text).writerows([["user", "note", "at"], *(row.values() for row in rows)])
    return text.getvalue()


def as_json(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def as_parquet(rows):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), file, row_group_size=100)
    return file.getvalue()


def outcome(tmp_path, threads, *arguments):
    saved = tmp_path / f"{threads}.bk"
    result = invoke(
        "count", *arguments, "--json", "--emit-sketch", "--threads", threads, "--save", saved
    )
    records = [json.loads(line) | {"emitted_at": None} for line in result.stdout.splitlines()]
    said = [line for line in result.stderr.splitlines() if "compiling" not in line]
    return result.exit_code, records, re.sub(r"\d\d:\d\d:\d\d ", "", "\n".join(said))


def same_outcome(tmp_path, *arguments):
    alone = outcome(tmp_path, 1, *arguments)
    assert outcome(tmp_path, 2, *arguments) == alone
    assert outcome(tmp_path, 5, *arguments) == alone
    return alone


WRITERS = {
    "e.csv": as_csv,
    "e.jsonl": as_json,
    "e.json": json.dumps,
    "e.parquet": as_parquet,
    "e.csv.gz": lambda rows: gzip.compress(as_csv(rows).encode()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_one_file_is_counted_right(tmp_path, name):
    rows = list(events(1))
    path = written(tmp_path / name, WRITERS[name](rows))
    code, records, said = same_outcome(tmp_path, path, *DAILY)
    timed = [row for row in rows if row["at"] != "never" and row["user"]]
    assert code == 0
    assert sum(record["estimate"] for record in records) == len({(*row.values(),) for row in timed})
    assert "'7.0'" in said
    first = next(at for at, row in enumerate(rows) if row["at"] == "never" and row["user"])
    places = {"csv": as_csv(rows[:first]).count("\n") + 1, "json": 1}
    assert re.search(rf"First rejected: .* {places.get(name.split('.')[1], first + 1)}: ", said)


@pytest.mark.parametrize("options", [[], ["--grace", "1h"], ["--keep-events", "2"]])
def test_a_folder_of_large_and_small_files(tmp_path, options):
    for number in range(7):
        rows = list(events(number))[:: 1 if number % 3 else 9]
        written(tmp_path / "in" / f"{number}.csv", as_csv(rows))
    code, records, said = same_outcome(tmp_path, tmp_path / "in", *DAILY, *options)
    assert (code, len({record["window"]["start"] for record in records})) == (0, 8)
    assert ("0 late, 0 dropped" not in said) == ("--grace" in options)


def test_a_note_and_an_error_come_in_their_turn(tmp_path):
    lines = [b"user,n", *(b"u%d,1" % row for row in range(3000))]
    lines[1000], lines[1500], lines[2000] = b"7.0,1", b"Zo\xeb,1", b"n,user"
    path = written(tmp_path / "e.csv", b"\n".join(lines))
    code, _, said = same_outcome(tmp_path, path, path.with_name("e.csv"), "--key", "user")
    assert code != 0
    assert re.search(r"(?s)line 1001: user holds '7.0'.*Windows-1252.*line 2001: a header", said)


def test_python_refuses_no_threads():
    with pytest.raises(ConfigError, match="threads must be at least 1"):
        bottomk.count([{"user": 1}], key="user", threads=0)


def test_how_deep_json_may_be_does_not_depend_on_the_thread(tmp_path):
    lines = [f'{{"user":{at},"x":NaN,"y":{"[" * at}{"]" * at}}}\n' for at in range(850, 1020)]
    path = written(tmp_path / "e.jsonl", "".join(lines))
    code, (record,), _ = same_outcome(tmp_path, path, "--key", "user")
    assert (code, record["estimate"] > 100) == (0, True)


def test_threads_do_not_move_one_another_in_a_parquet_file(tmp_path):
    pq.write_table(pa.table({"user": range(2000)}), tmp_path / "e.parquet", row_group_size=4)
    _, (record,), _ = outcome(tmp_path, 8, tmp_path / "e.parquet", "--key", "user")
    assert record["estimate"] == 2000
