"""The demo's made-up shop: users who view and buy, with an exact record of who did."""

import logging
import time

import numpy as np

from bottomk.kafka.cluster import Cluster
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.worker.context import Stop

log = logging.getLogger(__name__)

COUNTRIES = {"US": 0.55, "DE": 0.28, "JP": 0.14, "DK": 0.03}
_USERS, _PARTITIONS, _EVENTS_A_SECOND = 2_000_000, 4, 10_000


class Shop:
    def __init__(self) -> None:
        self._random = np.random.default_rng(1)
        self.sent = 0
        self.homes = self._random.choice(len(COUNTRIES), _USERS, p=list(COUNTRIES.values()))
        self.viewed, self.bought = np.zeros((2, _USERS), np.bool_)

    def send(self, publisher: Publisher, topic: str, events: int) -> None:
        # Squaring makes some users far more active than others.
        users = (_USERS * self._random.random(events) ** 2).astype(np.int64)
        buys = self._random.random(events) < 0.2
        self.viewed[users[~buys]] = self.bought[users[buys]] = True
        countries, kinds = list(COUNTRIES), ("view", "buy")
        for user, home, buy in zip(
            users.tolist(), self.homes[users].tolist(), buys.tolist(), strict=True
        ):
            event = f'{{"user":"u{user}","country":"{countries[home]}","type":"{kinds[buy]}"}}'
            publisher.send(Outgoing(topic, event.encode()))
        publisher.wait()
        self.sent += events


def send_endlessly(cluster: Cluster, topic: str, stop: Stop) -> None:
    cluster.ensure(topic, _PARTITIONS, {})
    shop, publisher = Shop(), Publisher(cluster, stop.raise_if_overdue)
    log.info("sending about %s events a second to %s", f"{_EVENTS_A_SECOND:,}", topic)
    while not stop.requested:
        began = time.monotonic()
        shop.send(publisher, topic, _EVENTS_A_SECOND // 5)
        time.sleep(max(began + 0.2 - time.monotonic(), 0))
    log.info("sent %s events", f"{shop.sent:,}")
