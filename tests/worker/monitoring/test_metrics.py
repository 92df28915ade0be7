"""--metrics, as Prometheus and a health check see it."""

import json
import re
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pytest
from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from bottomk.errors import ConfigError
from bottomk.worker.monitoring.endpoint import parse_address, serving
from bottomk.worker.monitoring.estimates import MAX_GROUPS, MAX_LABEL_CHARACTERS, Estimates, Series
from bottomk.worker.monitoring.metrics import STALLED_AFTER_S
from bottomk.worker.monitoring.stats import WorkerStats
from scripts.broker import free_ports
from scripts.rig import App, Kafka, Record, bottomk, wait_for
from tests.support.operating import DOCS, doc_table, get, served_url, tool

HOUR_MS = 3_600_000
TEN_O_CLOCK_MS = 1_767_607_200_000
ALERTS = DOCS / "alerts.yml"
CATALOGUE = {row[0]: row for row in doc_table("monitoring.md", "Metrics")}


def samples(url: str, name: str) -> dict[tuple[str, ...], float]:
    """By their label values, in the order of the labels' names."""
    families = text_string_to_metric_families(get(f"{url}/metrics")[1])
    return {
        tuple(value for _, value in sorted(sample.labels.items())): sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"bottomk_{name}"
    }


def promtool(*arguments: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
    command = [tool("promtool"), *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True)


@pytest.fixture(scope="module")
def url(kafka: Kafka) -> Iterator[str]:
    """Of a worker that has closed one window and opened another."""
    app = App(kafka, partitions=1)
    events = [(0, 1, "DK"), (0, 2, "DK"), (2, 3, "DK"), (2, 3, "\x1b[31m<b>"), (0, 4, "DK")]
    counter = ["--key", "user", "--group-by", "land", "--window", "1h", "--idle-timeout", "1h"]
    counter += ["--history-records", 0]
    events += [(-99, 5, "DK")]
    app.send(
        Record({"user": user, "land": land}, timestamp=TEN_O_CLOCK_MS + hour * HOUR_MS)
        for hour, user, land in events
    )
    app.send(Record(value, timestamp=TEN_O_CLOCK_MS) for value in [None, None, b"{", b"{", b"{"])
    with app.start(*counter, "--metrics", 0) as worker:
        served = served_url(worker)
        wait_for(lambda: app.status().get("read") == 11, "all the records")
        wait_for(lambda: len(samples(served, "distinct_keys")) == 3, "the estimates")
        yield served
        assert worker.stop() == 0


def test_a_scrape_tells_what_the_worker_did(url: str) -> None:
    for name, count in {"read": 11, "skipped": 2, "rejected": 3, "late": 1, "dropped": 1}.items():
        assert samples(url, f"records_{name}_total") == {(): count}
    assert samples(url, "distinct_keys") == {
        ("distinct", "land=DK", "final"): 2,
        ("distinct", "land=DK", "open"): 1,
        ("distinct", "land=%1B%5B31m%3Cb%3E", "open"): 1,
    }
    assert samples(url, "cells") == {("distinct",): 4}
    assert samples(url, "lag_records") == samples(url, "incomplete") == {(): 0}
    for name in ("flush_seconds_sum", "restore_seconds", "state_written_bytes_total"):
        assert samples(url, name)[()] > 0
    assert get(f"{url}/healthz") == get(f"{url}/readyz") == (200, "ok\n")


def test_the_catalogue_is_what_a_scrape_holds(url: str) -> None:
    scraped = {
        family.name + "_total" * (family.type == "counter"): (
            family.type,
            set(family.samples[0].labels),
        )
        for family in text_string_to_metric_families(get(f"{url}/metrics")[1])
        if not family.name.startswith("process_")
    }
    assert scraped == {
        name: (kind, set(re.findall(r"\w+", labels)))
        for name, kind, labels, _ in CATALOGUE.values()
    }
    assert set(re.findall(r"bottomk_\w+", ALERTS.read_text())) <= scraped.keys()


def test_promtool_accepts_a_scrape(url: str) -> None:
    done = promtool("check", "metrics", stdin=get(f"{url}/metrics")[1])
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_prometheus_scrapes_a_worker(url: str, tmp_path: Path) -> None:
    job = {"job_name": "bottomk", "static_configs": [{"targets": [url.removeprefix("http://")]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config | {"rule_files": [str(ALERTS)]}))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    command = [
        tool("prometheus"),
        f"--config.file={tmp_path / 'prometheus.yml'}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address={address}",
    ]

    def stored() -> Any:
        with suppress(ConnectionError):
            status, body = get(f"http://{address}/api/v1/query?query=sum(bottomk_distinct_keys)")
            return status == 200 and json.loads(body)["data"]["result"]

    with subprocess.Popen(command) as prometheus:
        try:
            (found,) = wait_for(stored, "a scrape")
        finally:
            prometheus.kill()
    assert found["value"][1] == "4"


@pytest.mark.slow
def test_a_worker_stops_reporting_the_groups_that_it_hands_over(app: App) -> None:
    app.send({"user": number, "land": number} for number in range(40))
    options = ["--key", "user", "--group-by", "land", "--metrics", 0]
    with app.start(*options) as first:
        urls = [served_url(first)]
        wait_for(lambda: len(samples(urls[0], "distinct_keys")) == 40, "every group")
        with app.start(*options) as second:
            urls.append(served_url(second))

            def shares() -> Any:
                a, b = (samples(each, "distinct_keys") for each in urls)
                return a and b and len(a | b) == 40 and (a, b)

            a, b = wait_for(shares, "both workers' groups")
    assert not a.keys() & b.keys()


# For each alert: the series of a worker in that problem, one point a minute.
_PROBLEMS = {
    "BottomkDown": {"up": "0x30"},
    "BottomkStalled": {"bottomk_healthy": "0x30"},
    "BottomkNotReady": {"bottomk_ready": "0x30"},
    "BottomkNotFlushing": {"bottomk_last_flush_timestamp_seconds": "0x30"},
    "BottomkFallingBehind": {"bottomk_lag_records": "0+10000x30"},
    "BottomkRejecting": {"bottomk_records_rejected_total": "0+20x30"},
    "BottomkLateRecords": {"bottomk_records_late_total": "0+20x30"},
    "BottomkDroppingRecords": {"bottomk_records_dropped_total": "0+1x30"},
    "BottomkIncomplete": {"bottomk_incomplete": "1x30"},
}
_WELL = {
    "up": "1x30",
    "bottomk_healthy": "1x30",
    "bottomk_ready": "1x30",
    "bottomk_last_flush_timestamp_seconds": "0+60x30",
    # A backlog that is shrinking is no problem.
    "bottomk_lag_records": "900000-1000x30",
    "bottomk_records_read_total": "0+1000x30",
    "bottomk_records_rejected_total": "0+5x30",
    "bottomk_records_late_total": "0+5x30",
    "bottomk_records_dropped_total": "7x30",
    "bottomk_incomplete": "0x30",
}


def test_each_alert_fires_in_its_own_problem_alone(tmp_path: Path) -> None:
    (group,) = YAML(typ="safe").load(ALERTS)["groups"]
    assert [rule["alert"] for rule in group["rules"]] == list(_PROBLEMS)
    cases = [
        {
            "interval": "1m",
            "input_series": [
                {"series": f'{name}{{job="bottomk-visitors"}}', "values": values}
                for name, values in (_WELL | problem).items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "25m",
                    "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}]
                    if problem
                    else [],
                }
            ],
        }
        for alert, problem in (_PROBLEMS | {"none": {}}).items()
    ]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": cases}))
    for arguments in (["check", "rules", ALERTS], ["test", "rules", tmp_path / "cases.yml"]):
        done = promtool(*arguments)
        assert done.returncode == 0, done.stdout + done.stderr


def test_the_probes_follow_the_loop() -> None:
    stats = WorkerStats()
    with serving("0", stats) as served:
        assert served.startswith("http://127.0.0.1:")
        assert (get(f"{served}/healthz")[0], get(f"{served}/readyz")[0]) == (200, 503)
        stats.unready_because, stats.heartbeat_at = None, time.monotonic() - STALLED_AFTER_S
        assert (get(f"{served}/healthz")[0], get(f"{served}/readyz")[0]) == (503, 200)
        assert get(f"{served}/other")[0] == 404
        stats.on_output(distinct("DK") | {"incomplete": True})
        assert samples(served, "incomplete") == {(): 1}


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("9464", ("127.0.0.1", 9464)),
        (":9464", ("127.0.0.1", 9464)),
        ("localhost:80", ("localhost", 80)),
        ("[::1]:9464", ("::1", 9464)),
    ],
)
def test_addresses(text: str, address: tuple[str, int]) -> None:
    assert parse_address(text) == address


@pytest.mark.parametrize("text", ["localhost", "65536", "-1", "::1:80", "http://localhost:80"])
def test_what_is_no_address(text: str) -> None:
    with pytest.raises(ConfigError, match="PORT or HOST:PORT"):
        parse_address(text)


def test_a_port_in_use_is_a_clear_error() -> None:
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        names = ["--topic", "in", "--output", "out"]
        done = bottomk("run", "-b", f"127.0.0.1:{port}", *names, "--metrics", port)
    assert done.returncode == 2
    assert f"cannot serve metrics on 127.0.0.1:{port}: Address already in use" in done.stderr


def distinct(land: str | None, estimate: int = 1, day: int = 0, final: bool = False) -> Any:
    window = {"end": f"2026-01-{day:02}T00:00:00Z"} if day else None
    cell = {"counter": "users", "group": {"land": land}, "window": window}
    return {"type": "distinct", **cell, "estimate": estimate, "final": final}


def test_groups_past_the_cap_are_left_out_and_the_others_stay_current() -> None:
    estimates = Estimates()
    estimates.add(distinct("x" * MAX_LABEL_CHARACTERS))
    for estimate in (1, 2):
        for number in range(3 * MAX_GROUPS):
            estimates.add(distinct(str(number), estimate))
    (kept,) = estimates.copy().values()
    assert kept.by_group == {f"land={number}": 2 for number in range(MAX_GROUPS)}
    assert kept.is_capped


def test_the_open_window_is_the_one_that_ends_soonest() -> None:
    def shown() -> dict[str, dict[str, int]]:
        return {series.window: each.by_group for series, each in estimates.copy().items()}

    estimates = Estimates()
    for day, estimate in (2, 20), (1, 30), (3, 10), (4, 5):
        estimates.add(distinct("DK", estimate, day))
    assert shown() == {"open": {"land=DK": 30}}
    # The next window has not changed, so it is not published again.
    estimates.add(distinct("DK", 31, day=1, final=True))
    assert shown() == {"open": {"land=DK": 20}, "final": {"land=DK": 31}}
    # Another state partition may close a window a little later.
    estimates.add(distinct("SE", 7, day=1))
    assert shown()["open"] == {"land=DK": 20}
    estimates.expire("users", round(1000 * datetime(2026, 1, 3, tzinfo=UTC).timestamp()))
    assert shown() == {"open": {"land=DK": 5}}
    estimates.add(distinct("DK", 6, day=4, final=True))
    assert list(estimates.copy()) == [Series("users", "final")]


def test_labels_are_plain_and_tell_groups_apart() -> None:
    lands = [None, "", "null", "<", "%3C", "a,b=c", '"\\\n', "\u202e", "\x9b", "\ud800", "Ærø"]
    estimates = Estimates()
    for land in lands:
        estimates.add(distinct(land))
    (kept,) = estimates.copy().values()
    assert len(kept.by_group) == len(lands)
    assert re.fullmatch(r"[a-zA-Z0-9=%Æø]+", "".join(kept.by_group))
    assert "land=Ærø" in kept.by_group
