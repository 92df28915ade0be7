"""The formats that need no registry, and odd times, through a real broker.

The workers run side by side, since each spends most of its time waiting to join its groups.
"""

import json
import shlex
from contextlib import ExitStack

import pytest
from msgspec.msgpack import encode

from scripts.rig import App, Record
from tests.support.events import ACCESS_LOG, ACCESS_LOG_OPTIONS, estimates
from tests.support.file_commands import counts, invoke, written
from tests.support.serialisers import avro_record, connect_envelope

# With this grace, no window closes and is retired while the test runs.
NEVER_CLOSED = "--grace 30000d"
SUM = {
    "type": "struct",
    "name": "io.debezium.data.VariableScaleDecimal",
    "field": "sum",
    "fields": [{"type": "int32", "field": "scale"}, {"type": "bytes", "field": "value"}],
}
TIMES = """
key = "u"
window = "1d"
grace = "30000d"
[counters]
compact = { time_field = "compact" }
days = { time_field = "day", time_format = "days" }
unitless = { time_field = "day" }
syslog = { time_field = "syslog" }
"""
NEW_YEAR_2024_MS = 1_704_067_200_000


def run_side_by_side(jobs):
    with ExitStack() as stack:
        workers = [
            stack.enter_context(app.start("--until-end", *shlex.split(o))) for app, o in jobs
        ]
        for worker in workers:
            assert worker.wait() == 0, worker.log
        return [worker.log for worker in workers]


@pytest.mark.slow
def test_each_format_gives_the_right_counts(kafka, tmp_path):
    schema = written(tmp_path / "e.avsc", json.dumps(avro_record("Event", u="long")))
    sums = [{"u": u, "sum": {"scale": 2, "value": raw}} for u, raw in enumerate(["AfQ=", "CcQ="])]
    changes = [connect_envelope(row, {"type": "struct", "fields": [SUM]}) for row in sums]
    cases = {
        "--format csv --columns u,c --key u --group-by c": (
            [b"1,DK", b'2,"DK"', b"2,SE\n"],
            {"DK": 2, "SE": 1},
        ),
        "--format msgpack --key u": ([encode({"u": u}) for u in (1, "1", 2)], {"": 2}),
        f"--format avro --schema {schema} --key u": ([b"\x02", b"\x04", b"\x02"], {"": 2}),
        "--format connect --key u --where 'sum > 10'": (changes, {"": 1}),
    }
    apps = {options: App(kafka, 1) for options in cases}
    for options, (values, _) in cases.items():
        apps[options].send(values)
    run_side_by_side((app, options) for options, app in apps.items())
    found = {options: estimates(app.results()) for options, app in apps.items()}
    assert found == {options: expected for options, (_, expected) in cases.items()}


def test_send_then_run_equals_count(kafka, tmp_path):
    log, table = App(kafka, 1), App(kafka, 1)
    files = {
        log: written(tmp_path / "access.log", ACCESS_LOG),
        table: written(
            tmp_path / "shop=Oslo" / "t.csv",
            "Visits, by day, all users\n"
            "u,compact,day\n1,202601051000,20458\n2,20260105100030,20459",
        ).parent,
    }
    for app, options in (log, ["--format", "access-log"]), (table, []):
        sent = invoke("send", "-b", kafka.bootstrap, "--topic", app.topic, files[app], *options)
        assert sent.exit_code == 0, sent.stderr
    # Its year comes from its timestamp.
    table.send([Record({"u": 3, "syslog": "Dec 31 23:00:00"}, timestamp=NEW_YEAR_2024_MS)])
    config = written(tmp_path / "times.toml", f'group_by = "shop"{TIMES}')
    jobs = (log, f"{ACCESS_LOG_OPTIONS} {NEVER_CLOSED}"), (table, f"--config {config}")
    assert "holds 20458, which is read as a time on 1970-01-01" in run_side_by_side(jobs)[1]

    assert estimates(log.results()) == estimates(
        counts(files[log], *shlex.split(ACCESS_LOG_OPTIONS))
    )
    found = {
        name: estimates(each for each in table.results() if each["counter"] == name)
        for name in ("compact", "days", "unitless", "syslog")
    }
    assert found == {
        "compact": {"Oslo 2026-01-05T00:00:00Z": 2},
        "days": {"Oslo 2026-01-05T00:00:00Z": 1, "Oslo 2026-01-06T00:00:00Z": 1},
        "unitless": {"Oslo 1970-01-01T00:00:00Z": 2},
        "syslog": {"None 2023-12-31T00:00:00Z": 1},
    }
    daily = ["--key", "u", "--group-by", "shop", "--window", "1d", "--time-field", "compact"]
    assert estimates(counts(files[table], *daily)) == found["compact"]
