"""How long the server takes to answer a month's union, beside DuckDB and release 2."""

import itertools
import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from datetime import date, timedelta
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from confluent_kafka import Producer

from scripts.broker import free_ports
from scripts.releases import RELEASE_2, release_variables
from scripts.rig import wait_for

from .. import report
from ..child import BOTTOMK, BenchmarkError, run_to_end
from ..cluster import Cluster
from ..session import Session

_FIRST_DAY, _DAYS, _GROUPS, _MONTH = date(2025, 1, 1), 100, 10, 30
# Each day, so many of a group's users come. That is more than the default k.
_DAILY_USERS, _USERS, _K = 80_000, 1_000_000, 66_357
_KEYS_PER_RECORD, _CLIENTS, _WRITTEN_RECORDS_PER_S = 2000, 8, 20
_OLD = "release 2's `query`"


class Month(NamedTuple):
    region: int
    start: date
    end: date


# Opens a client, which answers with an interval for a month's users.
Client = Callable[[], Iterator[Callable[[Month], tuple[int, int]]]]
_MONTHS = [
    Month(at % _GROUPS, _FIRST_DAY + timedelta(at), _FIRST_DAY + timedelta(at + _MONTH))
    for at in range(_DAYS - _MONTH)
]


def run(session: Session) -> None:
    if not session.wants("serve"):
        return
    import duckdb

    cluster, seconds = session.cluster, 1 if session.quick else 15
    topic, app_id = cluster.new_topic("input", 4), cluster.new_name("served")
    parquet, daily = session.scratch / "served.parquet", session.size(_DAILY_USERS)
    _fill(cluster, topic, parquet, daily, session.size(_USERS))
    source = ["-b", cluster.bootstrap, "--app-id", app_id]
    worker = [BOTTOMK, "run", *source, "--topic", topic, "--output", f"{app_id}-output"]
    worker += ["--key=user", "--group-by=region", "--window=1d", "--time-field=day"]
    worker += ["--retain=4000d", f"--k={session.size(_K)}", "--interval=1s"]
    run_to_end([*worker, "--until-end"])
    report.heading(
        "The server",
        f"The users of one group over {_MONTH} days, from {_DAYS * _GROUPS:,} full cells that hold "
        f"{_DAYS * _GROUPS * daily:,} events. DuckDB counts them exactly, in Parquet sorted "
        f"by day and group. Clients ask without a pause, for {seconds} s while a worker writes. It "
        f"counts {_WRITTEN_RECORDS_PER_S * _KEYS_PER_RECORD:,} keys a second into the last day.",
    )
    database, (port,) = duckdb.connect(), free_ports(1)
    # As a server would, or each answer would begin by parsing a thousand row groups' footers.
    database.execute("SET GLOBAL parquet_metadata_cache = true")

    def in_duckdb() -> Iterator[Callable[[Month], tuple[int, int]]]:
        sql = 'SELECT count(DISTINCT "user") FROM read_parquet(?) '
        sql += "WHERE region = ? AND day >= ? AND day < ?"
        with closing(database.cursor()) as cursor:
            yield lambda month: cursor.execute(sql, [str(parquet), *month]).fetchone() * 2

    def over_http() -> Iterator[Callable[[Month], tuple[int, int]]]:
        with closing(HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
            path = "/v1/union?group=region={}&from={}&to={}"
            yield lambda month: _interval(json.loads(_get(connection, path.format(*month)))[0])

    def with_release_2() -> Iterator[Callable[[Month], tuple[int, int]]]:
        def ask(month: Month) -> tuple[int, int]:
            command = [BOTTOMK, "query", "union", *source, f"--group=region={month.region}"]
            command += [f"--from={month.start}", f"--to={month.end}", "--json"]
            done = run_to_end(command, release_variables(RELEASE_2))
            (line,) = (line for line in done.output.splitlines() if line.startswith("{"))
            return _interval(json.loads(line))

        yield ask

    with contextmanager(in_duckdb)() as ask:
        truths = {month: ask(month)[0] for month in _MONTHS}
    alone = partial(_timed, clients=1, seconds=seconds / 3, truths=truths)
    times_ms = {(_OLD, 1): alone(with_release_2), ("DuckDB", 1): alone(in_duckdb)}
    with _running([BOTTOMK, "serve", *source, "--listen", str(port)]) as wait_on_server:
        wait_on_server(lambda: _is_ready(port), "the server")
        times_ms["`serve`", 1] = alone(over_http)
        with _running(worker) as wait_on_worker, _sending(cluster, topic):
            # The clients begin once the worker's writes reach the server.
            last_day = Month(0, _FIRST_DAY + timedelta(_DAYS - 1), _FIRST_DAY + timedelta(_DAYS))
            with contextmanager(over_http)() as ask:
                before = ask(last_day)
                wait_on_worker(lambda: ask(last_day) != before, "the worker's first write")
            for name, client in ("`serve`", over_http), ("DuckDB", in_duckdb):
                busy = _timed(client, _CLIENTS, seconds, truths)
                times_ms[f"{name}, while a worker writes", _CLIENTS] = busy
    old_ms = np.median(times_ms[_OLD, 1])
    report.table(
        ["Contender", "Clients", "Answers", "Median, ms", "p99, ms", "Speed over release 2"],
        (
            [
                name,
                str(clients),
                f"{each.size:,}",
                *map(report.number, [*np.percentile(each, [50, 99]), old_ms / np.median(each)]),
            ]
            for (name, clients), each in times_ms.items()
        ),
    )


def _timed(client: Client, clients: int, seconds: float, truths: dict[Month, int]) -> np.ndarray:
    """The milliseconds that each answer took."""

    def keep_asking(number: int) -> list[float]:
        months, times = itertools.cycle(_MONTHS[number::clients]), []
        with contextmanager(client)() as ask:
            # Unmeasured: it waits for the compilers.
            ask(next(months))
            until = time.perf_counter() + seconds
            while (began := time.perf_counter()) < until:
                lower, upper = ask(month := next(months))
                times.append(time.perf_counter() - began)
                # One interval in a hundred misses, but never by its own width.
                if not 2 * lower - upper <= truths[month] <= 2 * upper - lower:
                    raise BenchmarkError(
                        f"{client.__name__}: {lower} to {upper}, for {truths[month]}"
                    )
        return times

    with ThreadPoolExecutor(clients) as threads:
        return 1000 * np.concatenate(list(threads.map(keep_asking, range(clients))))


def _interval(record: dict[str, int]) -> tuple[int, int]:
    return record["lower"], record["upper"]


def _get(connection: HTTPConnection, path: str) -> bytes:
    connection.request("GET", path)
    body = (response := connection.getresponse()).read()
    if response.status != 200:
        raise BenchmarkError(f"{path} gave {response.status}: {body!r}")
    return body


def _is_ready(port: int) -> bool:
    with (
        suppress(OSError, BenchmarkError),
        closing(HTTPConnection("127.0.0.1", port)) as connection,
    ):
        return bool(_get(connection, "/readyz"))
    return False


def _value(day: date, region: int, users: np.ndarray) -> bytes:
    event = {"day": day, "region": region, "user": users}
    return orjson.dumps(event, option=orjson.OPT_SERIALIZE_NUMPY)


def _producer(cluster: Cluster) -> Producer:
    return Producer({"bootstrap.servers": cluster.bootstrap, "linger.ms": 20, "log_level": 3})


def _fill(cluster: Cluster, topic: str, parquet: Path, daily: int, users: int) -> None:
    """The same events, as records of many keys and as rows."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    random, producer, partitions = (
        np.random.default_rng(0),
        _producer(cluster),
        itertools.cycle(range(4)),
    )
    schema = pa.schema({"day": pa.date32(), "region": pa.int32(), "user": pa.int64()})
    with pq.ParquetWriter(parquet, schema) as writer:
        for day in (_FIRST_DAY + timedelta(at) for at in range(_DAYS)):
            for region in range(_GROUPS):
                came = random.choice(users, daily, replace=False) + region * users
                labels = pa.repeat(day, daily), np.full(daily, region, np.int32)
                writer.write_table(pa.Table.from_arrays([*labels, came], schema=schema))
                for at in range(0, daily, _KEYS_PER_RECORD):
                    value = _value(day, region, came[at : at + _KEYS_PER_RECORD])
                    producer.produce(topic, value, partition=next(partitions))
            producer.flush()


@contextmanager
def _sending(cluster: Cluster, topic: str) -> Iterator[None]:
    """New users keep coming on the last day, which no month that is asked about has."""
    stop, day = threading.Event(), _FIRST_DAY + timedelta(_DAYS - 1)

    def send() -> None:
        random, producer = np.random.default_rng(1), _producer(cluster)
        for at in itertools.count():
            users = random.integers(10**12, size=_KEYS_PER_RECORD)
            producer.produce(topic, _value(day, at % _GROUPS, users), partition=at % 4)
            if stop.wait(1 / _WRITTEN_RECORDS_PER_S):
                break
        producer.flush()

    with ThreadPoolExecutor(1) as threads:
        sender = threads.submit(send)
        try:
            yield
        finally:
            stop.set()
    sender.result()


@contextmanager
def _running(command: list[str]) -> Iterator[Callable[[Callable[[], bool], str], None]]:
    """Gives a function that waits for a condition, and fails at once if the process ends."""
    with tempfile.TemporaryFile() as log, subprocess.Popen(command, stderr=log) as process:

        def wait(is_met: Callable[[], bool], what: str) -> None:
            wait_for(lambda: process.poll() is not None or is_met(), what, 300)
            if process.returncode is not None:
                log.seek(0)
                raise BenchmarkError(f"`{command[1]}` ended:\n{log.read()[-4000:].decode()}")

        try:
            yield wait
        finally:
            process.terminate()
