"""Fails each request of a short run in turn. The commands must still be right, or fail."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from scripts.broker import HOST, Broker, free_ports
from scripts.rig import Kafka
from scripts.rig.proxy import Fault, FaultProxy, Request

from . import CheckFailed
from .chaos import PROTOCOL_OPTIONS
from .commands import Commands, known_topic


class ProxiedBroker(Broker):
    """It has a second listener, which clients reach only through `proxy()`."""

    def __init__(self, directory: Path, properties: dict[str, str] | None = None) -> None:
        port, self._proxy_port, self._hidden_port = free_ports(3)
        own = {
            "listener.security.protocol.map": "MAIN:PLAINTEXT,CONTROLLER:PLAINTEXT,PROXY:PLAINTEXT",
            "advertised.listeners": f"MAIN://{HOST}:{port},PROXY://{HOST}:{self._proxy_port}",
        }
        listeners = {"PROXY": self._hidden_port}
        super().__init__(directory, own | (properties or {}), port=port, listeners=listeners)

    @contextmanager
    def proxy(self) -> Iterator[FaultProxy]:
        with FaultProxy(self._proxy_port, self._hidden_port) as running:
            yield running


def sweep(
    broker: ProxiedBroker,
    requests: Iterable[Request] = Request,
    protocol: str = "classic",
    every: int = 1,
) -> Counter[str]:
    """Fail every `every`th request of each kind. Returns how the commands ended."""
    kafka, outcomes = Kafka(broker.bootstrap), Counter[str]()
    topic = known_topic(kafka)
    with broker.proxy() as proxy:

        def attempt(name: str, command: Callable[[], bool], fault: Fault) -> bool | None:
            """None if the command made too few requests to meet the fault."""
            proxy.arm(fault)
            try:
                is_right = command()
            except CheckFailed as failure:
                raise CheckFailed(f"with {fault}: {failure}") from None
            if proxy.has_fired:
                outcomes[f"{name} {'right' if is_right else 'failed'}"] += 1
            return is_right if proxy.has_fired else None

        for request in requests:
            number, is_met = 1, True
            while is_met:
                # Every other time, the broker gets the request and only the reply is lost.
                fault = Fault(request, number, is_delivered=number // every % 2 == 1)
                commands = Commands(kafka, topic, proxy.bootstrap, fresh=False)
                ran = attempt("run", lambda: commands.run(*PROTOCOL_OPTIONS[protocol]), fault)  # noqa: B023
                others = []
                if ran is not False:
                    others = [attempt(n, getattr(commands, n), fault) for n in ("query", "reset")]
                is_met = any(each is not None for each in (ran, *others))
                number += every
            print(f"{request.name}: {(number - 1) // every - 1} faults", flush=True)
    return outcomes
