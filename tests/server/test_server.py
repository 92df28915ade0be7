"""bottomk serve."""

import json
import re
import signal
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from bottomk.counting.cells.cell_file import DamagedCache
from bottomk.counting.query.questions import QUESTIONS
from bottomk.errors import BrokerError, LossError
from bottomk.server import application, replies, state
from bottomk.server.access import access_from
from bottomk.server.state import SavedFiles, ServedState
from scripts.broker import Broker
from scripts.rig import App, Kafka, Worker, bottomk, wait_for
from tests.support.certificates import Authority
from tests.support.file_commands import counts, invoke, written
from tests.support.operating import DOCS, doc_table
from tests.support.queries import query, refusal, save
from tests.support.serving import await_ready, fetch, served, url_of
from tests.support.streams import USER, users

DAILY = ["--key=user", "--group-by=country", "--window=1d", "--time-field=time"]
TOKEN = "a-token-for-the-tests"
PAUSE_S = 0.01
_NAMES = [f"s{number}" for number in range(200)]
MANY_SETS = urlencode({"expression": "|".join(_NAMES), "set": _NAMES}, doseq=True)


@pytest.fixture(scope="module", autouse=True)
def _impatient():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state, "_CHECK_EVERY_S", PAUSE_S)
        yield


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "clicks.bk"
    counts(DOCS / "examples" / "clicks.csv", *DAILY, "--keep-events", 2, "--save", path)
    return path


@pytest.fixture(scope="module")
def url(saved):
    with served(SavedFiles([saved])) as url:
        yield await_ready(url)


def parameters(options):
    return urlencode([(name, value) for name, _, value in (o.partition("=") for o in options)])


def timeless(records):
    return [record | {"emitted_at": None} for record in records]


@pytest.mark.parametrize(
    "asked",
    [
        "list top=3",
        "union from=2026-01-01 to=2026-02-01 group=country=DK group=country=SE by=country precise",
        "union from=1767610000000 to=2026-01-05T12:00:00+01:00 widen",
        "overlap group=country=DK b-group=country=SE",
        "sets set=a:country=DK set=b:country=SE every=1d",
        "retention periods=1",
        "retention cohort=country=SE return=country=DK",
        "funnel step=se:country=SE step=dk:country=DK within=1d",
        "frequency by=country",
    ],
)
def test_an_answer_is_the_commands(url, saved, asked):
    name, *options = asked.split()
    words = [name, saved, *["a & b"] * (name == "sets"), *(f"--{each}" for each in options)]
    address = f"{url}/v1/{name}?{parameters(options + ['expression=a & b'] * (name == 'sets'))}"
    response = fetch(address)
    assert timeless(response.json) == timeless(query(*words)) != []
    assert response.headers["Bottomk-As-Of"].endswith("Z")
    assert "Bottomk-Stale" not in response.headers
    printed = invoke("query", *words, "--csv").stdout
    assert fetch(f"{address}&format=csv").text == fetch(address, Accept="text/csv").text == printed


@pytest.mark.parametrize(
    ("option", "status"),
    [("group=land=DK", 400), ("from=2026-01-05T12:00Z", 400), ("top=x", 400), ("counter=x", 404)],
)
def test_a_wrong_question_gets_the_commands_message(url, saved, option, status):
    response = fetch(f"{url}/v1/union?{parameters([option])}")
    assert response.status == status
    assert refusal("union", saved, f"--{option}") == f"Error: {response.json['error']}\n"


@pytest.mark.parametrize(
    ("path", "status", "message"),
    [
        ("/v1/union?groups=a=b", 400, "did you mean 'group'"),
        ("/v1/union?save=x.bk", 400, "no parameter 'save'"),
        ("/v1/overlap?b_file=x.bk", 400, "no parameter 'b_file'"),
        ("/v1/union?to=1d&to=2d", 400, "only once"),
        ("/v1/union?widen=maybe", 400, "true or false"),
        ("/v1/union?format=xml", 400, "json or csv"),
        ("/v1/union?from=%ff%00", 400, "is not a time"),
        ("/v1/union?every=99y", 400, "not a duration"),
        ("/v1/union?every=999mo&over=999mo&from=1000-01-01&to=8999-01-01", 200, ""),
        (f"/v1/sets?every=1d&from=2000-01-01&{MANY_SETS}", 400, "the server's limit"),
        ("/v1/sets?set=a", 400, "needs its expression"),
        ("/v1/sets?expression=a&set=a:counter=x", 404, "the set 'a': no counter"),
        ("/v1/export", 403, "--allow-export"),
        ("/v2/union", 404, "openapi.json"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_request(url, path, status, message):
    response = fetch(url + path)
    assert (response.status, message in response.text) == (status, True), response.text


def test_a_warning_is_a_header_of_plain_text(url):
    response = fetch(f"{url}/v1/union?group=country=DK&group=country=%C3%A6%0D%0AX:%201")
    assert response.headers["Bottomk-Warning"].endswith(r"has country=\xe6\r\nX: 1")
    assert (response.json[0]["count"], response.headers["X"]) == (4, None)


def test_the_counters_are_described(url):
    (counter,) = fetch(f"{url}/v1/counters").json
    assert (counter["values"], counter["cell"]) == ({"country": ["DK", "SE"]}, "1d")
    assert counter["stored"] == {"start": "2026-01-05T00:00:00Z", "end": "2026-01-07T00:00:00Z"}
    assert (counter["final_until"], counter["stale"]) == (counter["stored"]["end"], False)


def test_the_description_is_openapi_and_has_every_question(saved):
    with served(SavedFiles([saved]), allows_export=True) as url:
        description = fetch(f"{await_ready(url)}/v1/openapi.json").json
        exported = invoke("query", "export", saved).stdout.splitlines()
        assert fetch(f"{url}/v1/export").json == list(map(json.loads, exported))
    validate(description)
    assert set(description["paths"]) == {"/v1/counters", *(f"/v1/{q.name}" for q in QUESTIONS)}


def test_the_manuals_requests_and_metrics(url):
    page = (DOCS / "server.md").read_text()
    page = page.replace("${__from}", "1767610000123").replace("${__to}", "1767700000456")
    paths = re.findall(r"http://localhost:9465([^'`]+)", page)
    for response in (fetch(url + path) for path in paths):
        assert (response.status, "2026-01-" in response.text) == (200, True), response.text
    assert len(paths) == 5
    families = text_string_to_metric_families(fetch(f"{url}/metrics").text)
    scraped = {
        (each.name + "_total" * (each.type == "counter"), each.type)
        for each in families
        if each.name.startswith("bottomk") and not each.name.endswith("_created")
    }
    rows = doc_table("server.md", "Metrics")
    assert scraped == {(name, row[1]) for row in rows for name in row[0].split(", ")}


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost:1", "LOCALHOST", "127.0.0.1", "[::1]:80")),
        *((host, 403) for host in ("example.com", "localhost.example.com", "127.0.0.1.example")),
    ],
)
def test_on_loopback_a_foreign_host_is_refused(url, host, status):
    assert fetch(f"{url}/v1/union", Host=host).status == status


def test_off_loopback_any_host_will_do():
    assert access_from("0.0.0.0:0", no_token=True).accepts_host("bottomk.example")


def test_a_token_and_tls(saved, tmp_path):
    authority = Authority(tmp_path, "tests")
    identity, tls = authority.issue("server"), ssl.create_default_context()
    tls.load_verify_locations(authority.certificate)
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
    options = ["--token-file", written(tmp_path / "token", f"{TOKEN}\n"), "--listen", 0]
    options += ["--tls-cert", identity.certificate, "--tls-key", identity.key]
    with Worker("serve", saved, *options) as server:
        url = await_ready(url_of(server), tls=tls)
        for path in "/v1/union", "/v1/counters", "/v1/openapi.json", "/metrics":
            tried = "", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer æ", f"Bearer {TOKEN}"
            statuses = [fetch(url + path, tls=tls, Authorization=each).status for each in tried]
            assert statuses == [401, 401, 401, 401, 200]
        assert (server.stop(), TOKEN in server.log) == (0, False)


def test_a_wrong_start(saved, tmp_path):
    short = written(tmp_path / "token", "short")
    locked = Authority(tmp_path, "tests").issue("server", "secret")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, message in [
            (["--listen", "0.0.0.0:0"], "give --token-file, or --no-token"),
            (["--listen", "everywhere"], "takes PORT or HOST:PORT"),
            (["--token-file", short], "16 to 1,000"),
            (["--token-file", TOKEN], "takes a path"),
            (["--tls-cert", short], "both as PEM"),
            (["--tls-cert", locked.certificate, "--tls-key", locked.key], "is encrypted"),
            (["--listen", taken.getsockname()[1]], "Address already in use"),
        ]:
            done = bottomk("serve", saved, *options)
            assert (done.returncode, message in done.stderr) == (2, True), done.stderr


class Driven(SavedFiles):
    """Saved files whose updates go as the test says."""

    trouble = None

    def update(self, exclusive):
        if isinstance(trouble := self.trouble, Exception):
            raise trouble
        if trouble == "rebuilding":
            with exclusive():
                self.close()
        else:
            super().update(exclusive)


def test_what_is_answered_as_the_state_comes_and_goes(saved):
    def outcome():
        response = fetch(f"{url}/v1/union")
        told = response.json["error"] if response.status > 200 else response.json[0]["count"]
        return response.status, told, response.headers["Bottomk-Stale"]

    with served(copy := Driven([saved])) as url:
        for copy.trouble, expected in [
            ("rebuilding", (503, "the state has not been read to its end yet", None)),
            (None, (200, 6, None)),
            (BrokerError("Kafka is away"), (200, 6, "Kafka is away")),
            (None, (200, 6, None)),
            (loss := LossError("a record is gone"), (503, str(loss), None)),
            (BrokerError("Kafka is away"), (503, "Kafka is away", None)),
        ]:
            wait_for(lambda expected=expected: outcome() == expected, str(expected))
            probes = [fetch(f"{url}/{probe}z").status for probe in ("health", "ready")]
            assert probes == [200, expected[0]]


def test_damaged_cells_are_read_again(saved, monkeypatch):
    def damaged(*_):
        raise DamagedCache("the cells were damaged")

    with served(copy := SavedFiles([saved])) as url:
        await_ready(url)
        monkeypatch.setattr(copy.counter_states["distinct"].store, "samples", damaged)
        assert total(url) == -503
        wait_for(lambda: total(url) == 6, "the answer")


def test_a_replaced_file_is_read_again(tmp_path):
    with served(SavedFiles([path := save(tmp_path / "a.bk", range(3))])) as url:
        assert fetch(f"{await_ready(url)}/v1/union").json[0]["count"] == 3
        save(path, range(5))
        wait_for(lambda: fetch(f"{url}/v1/union").json[0]["count"] == 5, "the new count")


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"hashes": 3}, "3 hashes"),
        ({"records": 3}, "3 records"),
        ({"body_bytes": 9}, "MiB"),
        ({"seconds": -1}, " s;"),
    ],
)
def test_past_a_light_limit_it_is_heavy_and_past_that_refused(url, monkeypatch, limit, message):
    monkeypatch.setattr(replies, "LIGHT", replies.LIGHT._replace(**limit))
    assert len(fetch(f"{url}/v1/list").json) == 4
    monkeypatch.setattr(replies, "HEAVY", replies.HEAVY._replace(**limit))
    response = fetch(f"{url}/v1/list")
    assert (response.status, message in response.text) == (400, True)


def test_heavy_questions_hold_up_no_light_one_and_both_are_bounded(url, monkeypatch):
    go_on, answered = threading.Event(), replies.answered

    def slowly(question, as_csv, attempt):
        if attempt.limits is replies.HEAVY:
            go_on.wait(120)
        return answered(question, as_csv, attempt)

    monkeypatch.setattr(application, "answered", slowly)
    monkeypatch.setattr(replies, "LIGHT", replies.LIGHT._replace(records=1, seconds=120))
    heavy = replies.MAX_HEAVY_IN_FLIGHT
    with ThreadPoolExecutor(heavy + 1) as clients:
        try:
            waiting = [clients.submit(fetch, f"{url}/v1/list") for _ in range(heavy + 1)]
            wait_for(lambda: any(each.done() for each in waiting), "a refusal")
            assert fetch(f"{url}/v1/union").status == 200
            monkeypatch.setattr(application, "MAX_IN_FLIGHT", heavy)
            assert fetch(f"{url}/v1/union").status == 429
        finally:
            go_on.set()
    assert sorted(each.result().status for each in waiting) == [200] * heavy + [429]


def test_the_state_never_changes_under_a_reader():
    cells = {"a": 0, "b": 0}

    def update(exclusive):
        with exclusive():
            cells["a"] += 1
            time.sleep(0.001)
            cells["b"] += 1

    copy = SimpleNamespace(counter_states=cells, update=update, save=bool, close=bool)

    def read(is_heavy):
        while cells["b"] < 30:
            with shared.reading(is_heavy):
                before = dict(cells)
                time.sleep(0.002)
                assert before["a"] == before["b"] == cells["a"]

    with ServedState("the test", copy) as shared, ThreadPoolExecutor(4) as readers:
        wait_for(lambda: cells["b"] > 1, "the first change")
        list(readers.map(read, [True, False, False, False]))


def total(url, counter="distinct"):
    response = fetch(f"{url}/v1/union?counter={counter}")
    return response.json[0]["count"] if response.status == 200 else -response.status


@pytest.mark.slow
def test_it_follows_an_app_through_a_change_and_a_reset(app, tmp_path):
    source = ["-b", app.kafka.bootstrap, "--app-id", app.id]
    with Worker("serve", *source, "--listen", 0, "--state-dir", tmp_path / "cells") as server:
        url = url_of(server)

        def await_total(wanted, counter="distinct"):
            wait_for(lambda: total(url, counter) == wanted, str(wanted))

        assert total(url) == -503
        app.send(users(100))
        app.run(*USER)
        await_total(100)
        app.send(users(300))
        app.run(
            "--config", written(tmp_path / "a.toml", 'key="user"\ncounters={distinct={}, new={}}')
        )
        await_total(300, "new")
        await_total(300)
        assert bottomk("reset", *source, "--yes").returncode == 0
        await_total(-503)
        app.run("--key", "user", "--where", "user < 7")
        await_total(7)
        assert total(url, "new") == -404
        assert server.stop(signal.SIGINT) == 0


@pytest.mark.slow
@pytest.mark.usefixtures("kafka_available")
def test_it_answers_while_kafka_is_away_and_says_so(tmp_path):
    with Broker(tmp_path) as broker:
        app = App(Kafka(broker.bootstrap), 1)
        app.send(users(100))
        app.run(*USER)
        with Worker("serve", "-b", broker.bootstrap, "--app-id", app.id, "--listen", 0) as server:
            url = await_ready(url_of(server))
            assert total(url) == 100
            broker.kill()
            wait_for(lambda: fetch(f"{url}/v1/counters").json[0]["stale"], "a stale answer")
            assert total(url) == 100
            broker.start()
            wait_for(lambda: not fetch(f"{url}/v1/counters").json[0]["stale"], "a fresh answer")
            assert total(url) == 100
