import os
import subprocess
import sys

import pytest

from bottomk.counting.results import ordering
from tests.support.file_commands import counts, invoke, written

CLICKS = "user,city,at\n007,Oslo,2026-01-05 10:00\n7,Oslo,2026-01-05 11:30\n7,,2026-01-05 10:15\n"
HOURLY = ("--key", "user", "--window", "1h", "--time-field", "at")
COMMAND = [sys.executable, "-m", "bottomk", "count"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def count(tmp_path):
    def count(name, content, *options):
        written(tmp_path / name, content)
        return invoke("count", name, *options)

    return count


def rows(result):
    return [line.split() for line in result.stdout.splitlines() if "──" not in line]


def test_a_table_and_a_summary(count):
    result = count("c.csv", CLICKS, "--key", "user", "--group-by", "city")
    assert rows(result) == [
        ["city", "distinct", "99%", "interval"],
        ["Oslo", "2", "exact"],
        ["null", "1", "exact"],
    ]
    assert result.stderr.endswith(
        "Read 3 records from c.csv as csv: 0 skipped (no key), 0 rejected.\n"
    )


def test_files_and_standard_input_are_one_stream(tmp_path):
    path = written(tmp_path / "c.csv", CLICKS)
    (record,) = counts(path, "-", "--key", "user", input='{"user": 7}\n{"user": 8}\n')
    assert record["estimate"] == 3


def test_the_summary_accounts_for_every_row(count):
    content = "Clicks\n\n" + CLICKS + ",Århus,2026-01-05 12:00\n8,Oslo\n9,Oslo,soon\n"
    result = count("c.csv", content.encode("cp1252"), *HOURLY, "--grace", "1m")
    assert result.exit_code == 0
    assert result.stderr.splitlines() == [
        "Note: c.csv: not UTF-8, so read as Windows-1252; --encoding names another",
        "Note: c.csv: took line 3 for the header, and skipped 'Clicks'",
        "Read 6 records from c.csv as csv: 1 skipped (no key), 2 rejected, 1 late, 0 dropped.",
        "Skipped 2 rows with no record (blank, title or repeated header).",
        "First rejected: c.csv: line 8: 2 cells where the header has 3",
    ]


def test_nothing_is_late_without_a_grace(tmp_path):
    records = counts(written(tmp_path / "c.csv", CLICKS), *HOURLY)
    assert [(each["estimate"], each["final"]) for each in records] == [(2, True), (1, True)]


def test_packed_keys_are_summarised_one_by_one(count):
    assert "Read 3 records from k.u64 as u64" in count("k.u64", bytes(24)).stderr


def test_an_ambiguous_date_stops_until_an_option_settles_it(count):
    content = "user,at\n1,13/04/2026\n2,03/04/2026\n"
    result = count("c.csv", content, *HOURLY)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "c.csv: line 3: time field 'at' holds '03/04/2026'" in result.stderr
    assert "--time-format dmy" in result.stderr
    starts = [each["window"]["start"] for each in counts("c.csv", *HOURLY, "--time-format", "dmy")]
    assert starts == ["2026-04-03T00:00:00Z", "2026-04-13T00:00:00Z"]


def test_the_options_override_detection(tmp_path):
    path = written(tmp_path / "data", "a:b\n東京:1,2\n".encode("shift_jis"))
    options = ("--encoding", "shift_jis", "--delimiter", ":", "--key", "b", "--group-by", "a")
    assert counts(path, *options)[0]["group"] == {"a": "東京"}
    assert counts("-", "--delimiter", "tab", "--key", "b", input="a\tb\n1\t2")[0]["estimate"] == 1
    assert counts(written(tmp_path / "k.csv", "1\n2\n"), "--format", "text")[0]["estimate"] == 2


@pytest.mark.parametrize(
    ("name", "content", "options", "code", "message"),
    [
        ("c.jsonl", '{"user": 1, "n": 2}', ["--key", "usr"], 2, "'user'? (fields seen: user, n)"),
        ("c.jsonl", '{"user": 1}', [], 2, "name the field to count with --key"),
        ("c.jsonl", '{"user": 1, "att": 5}', HOURLY, 3, "did you mean 'att'"),
        ("c.jsonl", CLICKS, ["--key", "user"], 3, "c.jsonl: line 1: not JSON"),
        ("c.csv", "user,at\n1,soon\n,\n2,later\n", HOURLY, 3, "Nothing is usable in 2 records"),
        ("c.csv", "user,at\n1,46027.5\n", HOURLY, 2, "spreadsheet's day number"),
        ("c.csv", CLICKS, ["--key", "user", "--window", "1h"], 2, "give --time-field"),
        ("c.csv", CLICKS, ["--delimiter", ";;"], 2, "give one character"),
        ("c.csv", CLICKS, ["--delimiter", ";", "--format", "json"], 2, "has no meaning"),
        ("c.csv", CLICKS, ["--encoding", "ansi-ish"], 2, "no encoding"),
        ("c.csv", CLICKS, ["absent.csv"], 2, "does not exist"),
        ("c.csv", CLICKS, ["--save", "absent/x"], 2, "directory is missing"),
        ("c.csv", CLICKS, ["--save", "./c.csv"], 2, "would overwrite the input"),
        ("c.jsonl", "{}\n" + "[" * 2000 + "]" * 2000, ["--key", "a"], 6, "line 2: JSON is nested"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_mistakes(count, name, content, options, code, message):
    result = count(name, content, *options)
    assert (result.exit_code, result.stdout) == (code, "")
    assert message in result.stderr


def test_one_unusable_file_among_good_ones_is_an_error(count, tmp_path):
    written(tmp_path / "bad.jsonl", "oops\n")
    result = count("c.csv", CLICKS, "bad.jsonl", "--key", "user")
    assert (result.exit_code, "bad.jsonl: line 1" in result.stderr) == (3, True)


def test_a_condition_that_nothing_passes_is_no_error(count):
    result = count("c.csv", CLICKS + "1\n", "--key", "user", "--where", "city == Rome")
    assert (result.exit_code, "No record was counted" in result.stderr) == (0, True)


@pytest.mark.parametrize(
    ("line", "message"), [('{"user": 12345678901234}', "'user'?"), ("x" * 24, "Nothing is usable")]
)
def test_a_mistake_in_a_long_file_is_found_before_its_end(count, line, message):
    too_long = "x" * (17 << 20)
    assert message in count("c.jsonl", f"{line}\n" * 200_000 + too_long, "--key", "usr").stderr


@pytest.mark.parametrize("amount", ["1,234.5", "3,25", "12 kg", "n/a"])
def test_a_value_that_no_comparison_can_pass_is_pointed_out(count, amount):
    content, options = f"user;n\n1;7\n2;\n3;{amount}\n", ("--key", "user", "--where", "n > 1")
    assert f"Warning: c.csv: line 4: n holds {amount!r}" in count("c.csv", content, *options).stderr
    assert "Warning" not in count("c.csv", content, *options, "--null-value", amount).stderr


def test_spaces_around_a_key_are_pointed_out(count):
    assert "line 2: @value holds 'a '" in count("k.txt", "a\na \n").stderr
    assert "Warning" not in count("k.txt", "a\na \n", "--normalize", "trim").stderr


def test_results_are_in_order_however_many_runs_are_merged(tmp_path, monkeypatch):
    groups = [*map(str, range(30)), "a", "a b", "é", None]
    path = written(tmp_path / "c.csv", "k,g\n" + "".join(f"1,{g or ''}\n" for g in groups[::-1]))
    for size in 7, 17, 100:
        monkeypatch.setattr(ordering, "_RUN_RECORDS", size)
        found = counts(path, "--key", "k", "--group-by", "g")
        assert [each["group"]["g"] for each in found] == groups


def test_data_in_a_table_stays_text(count):
    content = "k,g\n1,\x1b[31mred\n1,[bold]b[/bold] :smile:\n1,東京\n1,\n" + "1,plain\n" * 9
    short = count("c.csv", content, "--key", "k", "--group-by", "g").stdout
    assert ["\\x1b[31mred" in short, "[bold]b[/bold] :smile:" in short] == [True, True]


def test_no_escape_reaches_stderr(count):
    result = count("\x1b[2J.jsonl", '{"\\u001b[2J": 1}', "--key", "a")
    assert ("\\x1b[2J" in result.stderr, "\x1b" in result.stderr) == (True, False)


@pytest.mark.parametrize("no_color", ["", "1"])
def test_no_color_turns_styles_off(no_color):
    env = {"FORCE_COLOR": "1", "TERM": "xterm", "NO_COLOR": no_color}
    assert ("\x1b[" in invoke("count", "-", input="a\n", env=env).stdout) == (not no_color)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_bar_on_the_terminal_and_a_quiet_end_on_a_closed_pipe(tmp_path):
    written(tmp_path / "[red]k.txt", "a\n" * 100_000)
    (screen, terminal), (reader, writer) = os.openpty(), os.pipe()
    os.close(reader)
    env = os.environ | {"TERM": "xterm"}
    done = subprocess.run([*COMMAND, "[red]k.txt"], stdout=writer, stderr=terminal, env=env)
    shown = os.read(screen, 1 << 16).decode()
    for descriptor in screen, terminal, writer:
        os.close(descriptor)
    assert done.returncode == 0
    assert "200.0/200.0 kB" in shown
    assert shown.count("[red]k.txt") > 1
    assert shown.rstrip().endswith("0 rejected.")


def test_help_loads_no_heavy_library():
    heavy = {"numba", "numpy", "rich", "confluent_kafka"}
    script = (
        "import sys; from bottomk.cli.main import main\n"
        "for name in 'count', 'send': main([name, '--help'], standalone_mode=False)\n"
        f"print({heavy} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert (printed.count("Example"), printed.splitlines()[-1]) == (2, "set()")
