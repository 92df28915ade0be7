"""The demo itself: a real worker in a thread, and a table of its results beside the truth."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from rich.console import Group
from rich.live import Live

from bottomk.app.names import App
from bottomk.cli.demo.traffic import COUNTRIES, Shop
from bottomk.cli.display.figures import estimate_texts
from bottomk.cli.display.logs import start_logging
from bottomk.cli.display.terminal import console, new_table, plain
from bottomk.counting.plan.options import make_plan
from bottomk.counting.results.records import Output
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.embedded import embedded_broker
from bottomk.kafka.publisher import Publisher
from bottomk.kafka.settings import ClientSettings
from bottomk.worker.context import Stop
from bottomk.worker.lifecycle import run_worker
from bottomk.worker.monitoring.stats import WorkerStats
from bottomk.worker.options import RunOptions

_COUNTERS = {
    "users": {},
    "countries": {"group_by": "country"},
    "viewers": {"where": "type == view"},
    "buyers": {"where": "type == buy"},
}
_OVERLAPS = {"both": {"a": "viewers", "b": "buyers"}}
# The embedded broker keeps only 5 MiB of a partition, so a round waits for the last to be read.
_ROUND, _MOST_EVENTS, _LONGEST_S = 50_000, 2_000_000, 12


class _Results:
    """The worker's latest output. A status record ends each publication."""

    def __init__(self) -> None:
        self.latest: dict[str, Output] = {}
        self.read = 0

    def __call__(self, record: Output) -> None:
        match record["type"]:
            case "status":
                self.read = record["read"]
            case "overlap":
                self.latest[record["overlap"]] = record["intersection"]
            case _:
                self.latest[record["group"].get("country", record["counter"])] = record


def show(topic: str) -> None:
    start_logging("text", logging.WARNING)
    logging.getLogger("bottomk.kernels").setLevel(logging.INFO)
    out, shop, results = console(), Shop(), _Results()
    out.print("Starting an embedded Kafka broker and a worker.\n")
    with embedded_broker() as address, _worker(address, topic, results) as worker:
        publisher = Publisher(Cluster(ClientSettings(address)))

        def play_round() -> None:
            shop.send(publisher, topic, _ROUND)
            while results.read < shop.sent:
                if worker.done():
                    worker.result()
                time.sleep(0.01)

        play_round()
        deadline = time.monotonic() + _LONGEST_S
        with Live(_view(shop, results), console=out, auto_refresh=False) as live:
            while shop.sent < _MOST_EVENTS and time.monotonic() < deadline:
                play_round()
                live.update(_view(shop, results), refresh=True)
    out.print(
        "\nEach sketch is at most 531 kB, however long the stream. Try a topic of yours:\n\n"
        "  bottomk run -b HOST:PORT --topic events --key user --output counts"
    )


@contextmanager
def _worker(address: str, topic: str, results: _Results) -> Iterator[Future[None]]:
    # The newer group protocol lets a worker join the embedded broker at once.
    settings = ClientSettings(address, {"group.protocol": "consumer"})
    options = RunOptions(App("demo"), (topic,), f"{topic}-counts", interval_ms=100)
    plan, stop = make_plan({"key": "user"}, _COUNTERS, _OVERLAPS), Stop()
    # Asking about a topic creates it here, which must happen before the first record is sent.
    Cluster(settings).require([topic])
    with ThreadPoolExecutor(1) as thread:
        worker = thread.submit(
            run_worker, settings, options, plan, stop, WorkerStats(on_output=results)
        )
        try:
            yield worker
        finally:
            stop.request()
        worker.result()


def _view(shop: Shop, results: _Results) -> Group:
    seen = shop.viewed | shop.bought
    rows = {
        "users": ("all users", seen),
        **{name: (f"  in {name}", seen & (shop.homes == at)) for at, name in enumerate(COUNTRIES)},
        "viewers": ("who viewed", shop.viewed),
        "buyers": ("who bought", shop.bought),
        "both": ("who did both (overlap)", shop.viewed & shop.bought),
    }
    table = new_table(None, ["distinct"], ["estimate", "99% interval", "truth", "error"])
    for name, (label, members) in rows.items():
        result, truth = results.latest[name], int(members.sum())
        colour = "green" if result["lower"] <= truth <= result["upper"] else "yellow"
        error = plain(f"{result['estimate'] / truth - 1:+.2%}", colour)
        table.add_row(plain(label), *estimate_texts(result), plain(f"{truth:,}"), error)
    return Group(plain(f"{shop.sent:,} JSON events through Kafka", "bold"), "", table, "")
