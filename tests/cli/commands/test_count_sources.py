"""Folders, archives and ambiguous files: each is read right, or gets a warning with the remedy."""

import gzip
import json
import re
import shlex
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.cli.files.sending import with_members
from bottomk.records.files.reader import FileOptions, read_file
from tests.support.events import ACCESS_LOG, ACCESS_LOG_OPTIONS, estimates
from tests.support.file_commands import counts, invoke, written, zipped

DAILY = "--key u --window 1d --time-field at"
DAY = "2026-01-05T00:00:00Z"
# For each case: the file's name, its content, the options, the counts, and what a warning holds.
CASES = {
    "an access log": (
        *("access.log", ACCESS_LOG, ACCESS_LOG_OPTIONS),
        *({"2026-01-05T09:00:00Z": 1, "2026-01-05T10:00:00Z": 1}, None),
    ),
    "a detected access log": ("access.log", ACCESS_LOG, "--key user", {"": 1}, None),
    "an access log and no key": ("access.log", ACCESS_LOG, "", {"": 3}, "--key ip"),
    "compact times": (
        *("t.jsonl", '{"u":1,"at":"202601051000"}\n{"u":2,"at":20260105100030}'),
        *(DAILY, {DAY: 2}, None),
    ),
    "days": ("t.jsonl", '{"u":1,"at":20458}', f"{DAILY} --time-format days", {DAY: 1}, None),
    "days and no format": (
        *("t.jsonl", '{"u":1,"at":20458}\n{"u":2,"at":20459}'),
        *(DAILY, {"1970-01-01T00:00:00Z": 2}, "--time-format"),
    ),
    "Excel's days": ("t.csv", "u,at\n1,46027.5", f"{DAILY} --time-format excel", {DAY: 1}, None),
    "a table and no key": ("-", "u,c\n1,DK\n2,DK\n1,SE\n", "", {"": 4}, "--key"),
    "a column and no key": ("-", "user\n1\n2\n", "", {"": 3}, "header 'user'"),
    "lines that are keys": ("-", "u,c\n1,DK\n", "--format text", {"": 2}, None),
    "ids as floats": ("t.csv", "u,c\n42,a\n43,a\n42.0,b\n,b\n44.0,b", "--key u", {"": 4}, "42.0"),
    "the remedy for floats": (
        *("t.csv", "u,c\n42,a\n42.0,b"),
        *(r"""--field "id=extract(u, '^(-?\d+)')" --key id""", {"": 1}, None),
    ),
    "rounded ids": ("t.csv", "u,c\n1.23457E+15,a", "--key u", {"": 1}, "rounded"),
    "addresses": ("t.csv", "u,c\n10.0.0.0,1.0", "--key u", {"": 1}, None),
    "joined files": ("t.csv", "user\n1\n2\nuser\n2\n3\n", "--key user", {"": 3}, None),
    "no header": (
        *("t.tsv", "1\tDK\n2\tDK\n3\tSE\n"),
        *("--columns u,c --key u --group-by c", {"DK": 2, "SE": 1}, None),
    ),
    "JSON in a cell": ("t.csv", 'n,m\n1,"{""u"":[7,8]}"', "--key 'm.u[0]'", {"": 1}, None),
    "nearly all in another format": (
        *("t.log", ACCESS_LOG * 10 + '{"ip":1}', "--format json --key ip"),
        *({"": 1}, "look like an access log; use --format access-log"),
    ),
}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("case", CASES)
def test_the_count_and_the_warning(case):
    name, content, options, expected, warning = CASES[case]
    written(Path(name), content)
    result = invoke("count", "--json", name, *shlex.split(options), input=content)
    assert estimates(map(json.loads, result.stdout.splitlines())) == expected, result.stderr
    warnings = [line for line in result.stderr.splitlines() if line.startswith("Warning")]
    assert [warning in line for line in warnings] == [True] * bool(warning), warnings


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("t.jsonl", "u,c\n1,DK\n", [], "look like CSV; use --format csv"),
        ("t.csv", '{"u":1,"c":2}\n', [], "look like JSON; use --format json"),
        ("t.log", '{"ip":1}\n', ["--format", "access-log"], "look like JSON"),
        ("t.csv", zipped({"xl/workbook.xml": ""}), [], "is an Excel workbook; save it as CSV"),
        (
            "t.zip",
            zipped({"a.csv": "ip\n1", "b.csv": "c\n1"}),
            [],
            "t.zip: b.csv: the table has no column",
        ),
        ("t.zip", zipped({"a.zip": zipped({"a": ""})}), [], "inside another archive"),
        ("t.zip", zipped({".hidden": "a"}), [], "no file to read"),
        ("t.json", '{"n":1,"rows":[{"ip":1}]}', [], "inside 'rows'; add --each rows"),
        ("t.json", '{\n"a":{"b":[\n{"ip":1}\n]}\n}', [], "also add --each a.b"),
        ("t.jsonl", '[1,"DK"]\n[2,"SE"]', [], "by its index, such as '@value[0]'"),
        ("t.csv", "1,2\n", ["--columns", "ip,ip"], "names 'ip' twice"),
        ("t.csv", "ip\n1\n", ["*.none"], "no file to read was found for *.none"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(name, content, options, message):
    result = invoke("count", written(Path(name), content), "--key", "ip", *options)
    assert (result.exit_code in (2, 3), result.stdout) == (True, "")
    assert message in result.stderr


@pytest.mark.parametrize("time", ["46027", '"46027,4375"', "1.76761E+12"])
def test_spreadsheet_numbers_are_not_taken_for_seconds(time):
    path = written(Path("t.csv"), f"u,at\n1,2026-01-05\n2,{time}\n")
    result = invoke("count", path, *DAILY.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search("t.csv: line 3: .*--time-format s", result.stderr)
    assert estimates(counts(path, "--key", "at")) == {"": 2}


@pytest.fixture
def lake():
    files = {
        "day=2026-01-05/part-0.csv": "u\n1\n2\n",
        "day=2026-01-05/.part-0.csv.crc": b"\0\1\2\3",
        "day=2026-01-06/part-0.jsonl.gz": gzip.compress(b'{"u":1,"day":null}\n{"u":5,"day":"own"}'),
        "day=__HIVE_DEFAULT_PARTITION__/part-0.csv": "u\n4\n",
        "_SUCCESS": "done",
        "_temporary/part-0.csv": "u\n9\n",
    }
    for name, content in files.items():
        written(Path("lake", name), content)
    parquet = written(Path("lake/day=a%2Fb/part-0.parquet"), "")
    pq.write_table(pa.table({"u": [1, 2, 3]}), parquet)
    written(Path("lake.zip"), zipped(files | {"day=a%2Fb/part-0": parquet.read_bytes()}))
    Path("lake/day=2026-01-05/loop").symlink_to("..")
    return {"2026-01-05": 2, "2026-01-06": 1, "own": 1, "a/b": 3, "None": 1}


@pytest.mark.parametrize("source", ["lake", "lake/*/part*", "lake.zip"])
def test_folders_become_fields(lake, source):
    assert estimates(counts(source, "--key", "u", "--group-by", "day")) == lake


def test_sent_records_hold_the_fields_of_their_folders(lake):
    chunks = read_file("lake.zip", FileOptions(payloads=True), [])
    payloads = [
        text
        for chunk in chunks
        for text in with_members(chunk.payloads.tolist(), chunk.folder_fields)
    ]
    sent = written(Path("sent.jsonl"), b"\n".join(payloads))
    assert estimates(counts(sent, "--key", "u", "--group-by", "day")) == lake


def test_lines_of_text_get_the_fields_of_their_folders_too():
    written(Path("keys/day=1/k.txt"), "a\nb\n")
    written(Path("keys/_delta_log/0.json"), "{}")
    assert estimates(counts("keys", "--group-by", "day")) == {"1": 2}
    assert "deleted and overwritten rows are counted" in invoke("count", "keys").stderr


def test_only_a_saved_or_an_empty_file_is_overwritten():
    keys, notes = written(Path("k.txt"), "a\n"), written(Path("notes.txt"), "mine")
    saved = written(Path("saved"), "")
    assert [invoke("count", keys, "--save", saved).exit_code for _ in range(2)] == [0, 0]
    for command in ["count", keys], ["query", "union", saved]:
        result = invoke(*command, "--save", notes)
        assert (result.exit_code, "is not a saved file" in result.stderr) == (2, True)
    assert notes.read_text() == "mine"


def test_settings_for_a_topic_do_not_get_in_the_way_of_a_file():
    config = written(Path("app.toml"), 'format = "avro"\nschema = "e.avsc"\nkey = "u"')
    assert estimates(counts(written(Path("t.csv"), "u\n1\n"), "--config", config)) == {"": 1}


def test_a_note_is_not_repeated_for_every_file_of_a_folder():
    for number in range(9):
        written(Path(f"many/{number}.csv"), "U\n1\n")
    notes = [
        line for line in invoke("count", "many", "--key", "u").stderr.splitlines() if "Note" in line
    ]
    assert (len(notes), notes[-1][:19]) == (4, "Note: 6 more files:")
