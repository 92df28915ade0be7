"""Memory, state and restore time follow what is live, not the length of the stream."""

import json
import time
from contextlib import suppress
from statistics import mean, median

import numpy as np
import psutil

from bottomk.kafka.publisher import Outgoing, Publisher
from scripts.broker import Broker
from scripts.rig import App, Kafka

from . import require

_EVENTS_A_SECOND, _SHOPS, _SAMPLE_EVERY_S = 20_000, 1000, 10
_LEVEL = 1.15


def _compacted_bytes(app: App) -> int:
    """What a finished compaction would leave."""
    return sum({each.key(): len(each) for each in app.kafka.read(app.state_topic)}.values())


def _disk_bytes(broker: Broker, topic: str) -> int:
    total = 0
    for segment in broker.directory.glob(f"data/{topic}-*/*.log"):
        with suppress(FileNotFoundError):
            total += segment.stat().st_size
    return total


def rolling_windows(broker: Broker, minutes: float) -> None:
    app, random = App(Kafka(broker.bootstrap)), np.random.default_rng(0)
    publisher, samples = Publisher(app.kafka.cluster), []
    counter = ["--key", "user", "--group-by", "shop", "--interval", "1s"]
    windows = ["--window", "20s", "--hop", "5s", "--grace", "2s", "--retain", "20s"]
    with app.start(*counter, *windows, fresh=True) as worker:
        worker.await_log("assigned")
        process, began = psutil.Process(worker.process.pid), time.monotonic()
        for second in range(1, round(60 * minutes) + 1):
            for user in random.integers(10**9, size=_EVENTS_A_SECOND).tolist():
                event = b'{"user":%d,"shop":%d}' % (user, user % _SHOPS)
                publisher.send(Outgoing(app.topic, event))
            publisher.wait()
            if second % _SAMPLE_EVERY_S == 0:
                state = _compacted_bytes(app), _disk_bytes(broker, app.state_topic)
                samples.append((process.memory_info().rss, *state))
            time.sleep(max(began + second - time.monotonic(), 0))
        require(worker.stop() == 0, f"the worker failed:\n{worker.log}")
    print(f"{app.status()['read']:,} records; mean MB in each fifth of {minutes:g} minutes:")
    names = ("worker memory", "compacted state", "state on the broker's disk")
    for name, series in zip(names, np.array(samples).T / 1e6, strict=True):
        fifths = [mean(part) for part in np.array_split(series, 5)]
        print(f"  {name}: {', '.join(f'{each:.0f}' for each in fifths)}")
        # The disk also holds each partition's newest segment, which is never compacted.
        if name in names[:2]:
            require(fifths[-1] < _LEVEL * max(fifths[1:3]), f"{name} keeps growing")


def restore_time(kafka: Kafka) -> None:
    """Each pass has a new worker, which has forgotten what is stored and writes it all again."""
    app, options = App(kafka), ["--key", "user", "--group-by", "shop"]
    events = [b'{"user":%d,"shop":%d}' % (user, user % 100_000) for user in range(2_000_000)]
    seconds = []
    for passes in (1, 9):
        for _ in range(passes):
            app.send(events)
            app.run(*options)
        logs = (app.run(*options, "--log-format", "json") for _ in range(3))
        lines = (json.loads(line) for log in logs for line in log.splitlines())
        seconds.append(median(each["seconds"] for each in lines if each.get("event") == "restored"))
    print(f"Restoring {len(events):,} keys in 100,000 cells takes {seconds[0]:.2f} s after one")
    print(f"pass over them, and {seconds[1]:.2f} s after ten.")
    # A snapshot waits until the log is twice the live state.
    require(seconds[1] < 2.5 * seconds[0], "the time to restore grows with the traffic")
