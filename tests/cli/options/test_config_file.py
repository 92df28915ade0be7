import random

import pytest

from tests.support.file_commands import counts, invoke, written

CONFIG = """# Tællere
key = "user"
topic = ["clicks"]
format = "avro"

[counters.all]

[counters.swiss]
where = "city == Zürich"
"""
WINDOWS = CONFIG.replace("\n", "\r\n")
SAVED = {
    "clean": CONFIG.encode(),
    "mark": WINDOWS.encode("utf-8-sig"),
    "utf-16": WINDOWS.encode("utf-16"),
    "utf-16-be": ("\ufeff" + WINDOWS).encode("utf-16-be"),
    "utf-16, unmarked": WINDOWS.encode("utf-16-le"),
    "windows-1252": WINDOWS.encode("cp1252") + b"\x1a",
    "old mac": CONFIG.replace("\n", "\r").encode(),
}


@pytest.fixture
def arguments(tmp_path):
    data = written(tmp_path / "c.csv", "user,city\n1,Zürich\n2,Oslo\n3,Oslo\n")
    return lambda config: (data, "--config", written(tmp_path / "c.toml", config))


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_saved(arguments, form):
    found = counts(*arguments(SAVED[form]))
    assert [(each["counter"], each["estimate"]) for each in found] == [("all", 3), ("swiss", 1)]


def test_a_guessed_code_page_is_mentioned(arguments):
    assert "read as Windows-1252" in invoke("count", *arguments(SAVED["windows-1252"])).stderr


def test_a_flag_beats_a_variable_which_beats_the_file(arguments):
    given, env = arguments('key = "user"'), {"BOTTOMK_KEY": "city"}
    assert counts(*given)[0]["estimate"] == 3
    assert counts(*given, env=env)[0]["estimate"] == 2
    assert counts(*given, "--key", "user", env=env)[0]["estimate"] == 3


@pytest.mark.parametrize(
    ("config", "parts"),
    [
        ('group-by = "city"', ["c.toml: no option 'group-by'", "did you mean 'group_by'"]),
        ("[counter.a]", ["c.toml: no option 'counter'", "did you mean 'counters'"]),
        ('[counters.a]\nwindw = "1h"', ["[counters.a]", "did you mean 'window'"]),
        ('[counters.a]\nk = "many"', ["[counters.a]", "`k`"]),
        ('[counters.a]\n[overlaps.x]\na = "aa"', ["[overlaps.x]", "did you mean 'a'"]),
        ("k = 1.5", ["c.toml: k: '1.5' is not a valid integer"]),
        ('sketch = "treshold"', ["c.toml: sketch:", "did you mean 'threshold'"]),
        ('format = "xml"', ["c.toml: format:", "choose from json, text"]),
        ('window = ["1h"]', ["c.toml: window: expected a single value"]),
        ("counters = 1", ["c.toml: counters must be a table"]),
        ('[counters]\nkey = "a"', ["[counters.NAME]"]),
        ("\nwindow = 1h", ["c.toml is not valid TOML", "line 2", "put text in quotes"]),
        ("key = “user”\n", ["line 1", "straight quotes"]),
        ('key =\u00a0"user"\n', ["line 1", "invisible character"]),
        ('seed_file = "C:\\Users\\me"\n', ["line 1", "'single quotes'"]),
        ("# é\n".encode() + b"# \xe9", ["c.toml, line 2: not UTF-8"]),
        ("k = " + "[" * 100_000, ["not valid TOML"]),
        ("k = " + "9" * 5000, ["not valid TOML"]),
        ("#" * (2 << 20), ["over 1 MiB"]),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_mistake_is_placed(arguments, config, parts):
    result = invoke("count", *arguments(config))
    assert result.exit_code == 2
    assert [part for part in parts if part not in result.stderr] == [], result.stderr


def test_a_broken_line_is_not_repeated(arguments):
    result = invoke("count", *arguments("[kafka]\nsasl.password = hunter2\n"))
    assert ("line 2" in result.stderr, "hunter2" in result.stderr) == (True, False)


@pytest.mark.parser
def test_any_damage_gives_a_result_or_our_own_error(arguments):
    rng, codes = random.Random(6), set()
    for _ in range(200):
        content = bytearray(rng.choice(list(SAVED.values())))
        for _ in range(rng.randrange(3)):
            at = rng.randrange(len(content))
            content[at : at + rng.randrange(3)] = rng.choices(b'"[]{}=.#\\\n\r\0 1\xff', k=1)
        codes.add(invoke("count", *arguments(bytes(content))).exit_code)
    assert codes == {0, 2}


@pytest.mark.parametrize(
    "line",
    [
        "interval = 5",
        'interval = "0s"',
        'idle_timeout = "soon"',
        "state_partitions = 1",
        'fetcher = "c"',
    ],
)
def test_count_refuses_what_run_would_refuse(arguments, line):
    result = invoke("count", *arguments(f"{line}\n{CONFIG}".encode()))
    assert (result.exit_code, f"c.toml: {line.split()[0]}: " in result.stderr) == (2, True)
