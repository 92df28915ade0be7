import json
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bottomk.kafka import sending
from scripts.rig import App
from tests.support.events import ACCESS_LOG
from tests.support.file_commands import counts, invoke, written


@pytest.fixture
def send(kafka, tmp_path):
    def send(topic, name, content, *options):
        path = written(tmp_path / name, content)
        return invoke("send", "-b", kafka.bootstrap, "--topic", topic, path, *options)

    return send


@pytest.fixture
def topic(kafka):
    return kafka.new_topic(1)


def values(kafka, topic):
    return [message.value() for message in kafka.read(topic)]


def packed(kafka, topic):
    return np.frombuffer(b"".join(values(kafka, topic)), "<i8").tolist()


def test_rows_arrive_as_records(kafka, send, topic, tmp_path):
    pq.write_table(pa.table({"a": [5], "b": [{"c": "é"}]}), tmp_path / "t.parquet")
    table = written(tmp_path / "t.csv", 'Title\n a ;b\n007;"x\ny"\n'.encode("utf-16"))
    content = '{"a":  18446744073709551617}\nbroken\n\n{"a": 1.0}\n'
    result = send(topic, "t.jsonl", content, table, tmp_path / "t.parquet")
    assert values(kafka, topic) == [
        b'{"a":  18446744073709551617}',
        b'{"a": 1.0}',
        b'{"a":"007","b":"x\\ny"}',
        '{"a":5,"b":{"c":"é"}}'.encode(),
    ]
    assert (result.exit_code, result.stdout) == (0, "")
    assert "Read 5 records from 3 files" in result.stderr
    assert "t.jsonl: line 2: not JSON" in result.stderr
    assert f"Sent 4 records to the topic {topic}; read it with --format json" in result.stderr


def test_a_missing_topic_is_created_but_not_for_a_bad_file(kafka, send):
    topic = f"new-{uuid.uuid4().hex}"
    assert send(topic, "t.jsonl", "broken\n").exit_code == 3
    assert not kafka.cluster.describe([topic])
    result = invoke("send", "-b", kafka.bootstrap, "--topic", topic, "-", input="é\r\n")
    assert f"to the new topic {topic}; read it with --format text" in result.stderr
    assert values(kafka, topic) == ["é".encode()]


def test_a_log_is_sent_as_it_is_with_the_format_to_read_it_with(kafka, send, topic):
    result = send(topic, "access.log", ACCESS_LOG + "\nanother line\n")
    assert "read it with --format access-log" in result.stderr
    assert "Warning" not in result.stderr
    assert values(kafka, topic) == [*ACCESS_LOG.encode().splitlines(), b"another line"]


def test_a_table_is_sent_with_its_folders_and_a_warning_of_floats(kafka, send, topic):
    content = 'u\tq\n1.0\t"a\nshort\n2\tb"\n'
    result = send(topic, "day=5/t.tsv", content, "--quote", "none")
    assert list(map(json.loads, values(kafka, topic))) == [
        {"u": "1.0", "q": '"a', "day": "5"},
        {"u": "2", "q": 'b"', "day": "5"},
    ]
    assert "u holds '1.0', which as text is not the same as 1;" in result.stderr


def test_every_partition_gets_its_share_in_file_order(kafka, send):
    topic, found = kafka.new_topic(3), {0: [], 1: [], 2: []}
    send(topic, "k.txt", "".join(f"{number:0300}\n" for number in range(12_000)))
    for message in kafka.read(topic):
        found[message.partition()].append(int(message.value()))
    assert found == {at: list(range(at, 12_000, 3)) for at in range(3)}


def test_only_integers_are_packed(kafka, send, topic):
    ids = [1, "2", [3, None, 4.0], "007", [5, "x"], None, 2**64, -1, 2**64 - 2, {"a": 1}]
    content = "".join(json.dumps({"id": each}) + "\n" for each in ids)
    result = send(topic, "t.jsonl", content, "--pack", "id")
    assert packed(kafka, topic) == [1, 2, 3, 4, -1, -2]
    assert "1 skipped (no key), 4 rejected" in result.stderr
    assert "line 4: the key is '007'" in result.stderr
    assert "Sent 6 keys in 1 record" in result.stderr


@pytest.mark.parametrize("config", [{}, {"max.message.bytes": "20000"}], ids=["default", "low"])
def test_batches_stay_under_the_topics_limit(kafka, send, config):
    topic, keys = kafka.new_topic(1, config), np.random.default_rng(2).integers(2**63, size=300_000)
    assert send(topic, "k.u64", keys.astype("<u8").tobytes()).exit_code == 0
    assert packed(kafka, topic) == keys.tolist()
    assert send(topic, "k.txt", "\n".join(map(str, keys[:20_000]))).exit_code == 0


def test_a_refused_write_is_an_error(kafka, send):
    topic = kafka.new_topic(1, {"max.message.bytes": "1000"})
    result = send(topic, "k.txt", "x" * 5000)
    assert (result.exit_code, "max.message.bytes" in result.stderr) == (4, True)
    assert "Sent" not in result.stderr


def test_a_write_that_is_never_acknowledged_is_an_error(send, topic, monkeypatch):
    monkeypatch.setattr(sending, "_TIMEOUT_S", 0)
    monkeypatch.setattr(sending.Publisher, "wait", lambda self: self._while_waiting())
    result = send(topic, "k.txt", "a\n")
    assert (result.exit_code, "has not acknowledged" in result.stderr) == (4, True)


def test_mistakes(kafka, send, topic, tmp_path):
    result = send(topic, "t.jsonl", '{"user": 1}', "--pack", "usr")
    assert (result.exit_code, "did you mean 'user'" in result.stderr) == (2, True)
    assert send(topic, "k.txt", "a\n", tmp_path / "absent").exit_code == 2
    assert values(kafka, topic) == []
    result = send(topic, "k.txt", "a\n", tmp_path / "t.jsonl")
    assert "Stopped with 1 record sent" in result.stderr
    assert (result.exit_code, "a topic holds one format" in result.stderr) == (2, True)


def test_a_properties_file_from_a_windows_editor(kafka, topic, tmp_path):
    settings = f"# Blåbær\r\nbootstrap.servers = {kafka.bootstrap} \r\n\r\n".encode("utf-16")
    invoke("send", "-F", written(tmp_path / "p", settings), "--topic", topic, "-", input="a")
    assert values(kafka, topic) == [b"a"]


@pytest.mark.parametrize("pack", [False, True], ids=["rows", "packed"])
def test_send_and_run_give_what_count_gives(kafka, send, tmp_path, pack):
    rows = (f"{n * 7919 % 5003};{'ÅB'[n % 2]};2026-01-05 {n // 2000:02}:30\n" for n in range(6000))
    content, app = ("user;city;at\n" + "".join(rows)).encode("cp1252"), App(kafka)
    assert send(app.topic, "t.csv", content, *["--pack", "user"] * pack).exit_code == 0
    options = ["--key", "user", "--k", 128]
    if pack:
        app.run("--format", "u64", "--k", 128)
    else:
        options += ["--group-by", "city", "--window", "1h", "--time-field", "at"]
        app.run(*options)

    def table(records):
        return {str((r["group"], r["window"])): (r["estimate"], r["upper"]) for r in records}

    expected = table(counts(tmp_path / "t.csv", *options))
    assert len(expected) == (1 if pack else 6)
    assert table(app.results()) == expected


@pytest.mark.parametrize("fetcher", ["native", "python"])
def test_run_finds_the_columns_of_sent_tables_as_count_does(kafka, tmp_path, fetcher):
    app = App(kafka, 1)
    pq.write_table(
        pa.table({"USER ": [6, 7], "City": ["Oslo", None], "Tags": [["a", "b"], ["b"]]}),
        tmp_path / "c.parquet",
    )
    files = [
        written(tmp_path / "a.csv", 'User,CITY,tags\n1,Oslo,a\n2,,"[""a""]"\n,Oslo,a\n3,Rome,b\n'),
        written(tmp_path / "b.csv", "city,user,User,TAGS\nRome,4,1,a\nRome,,9,a\n"),
        # Only a table's names are loose.
        written(tmp_path / "d.jsonl", '{"User":8,"tags":"a"}\n{"user":5,"City":"x","tags":"a"}'),
        tmp_path / "c.parquet",
    ]
    assert invoke("send", "-b", kafka.bootstrap, "--topic", app.topic, *files).exit_code == 0
    options = ["--key", "user", "--group-by", "city", "--each", "tags", "--where", "tags == a"]
    app.run(*options, "--fetcher", fetcher)
    for results in app.results(), counts(*files, *options):
        found = {each["group"]["city"]: each["estimate"] for each in results}
        assert found == {"Oslo": 2, "Rome": 1, None: 2}
