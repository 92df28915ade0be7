"""A loopback proxy before a broker, which fails the nth request of one kind."""

import socket
import threading
from collections import Counter
from contextlib import suppress
from enum import IntEnum
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import NamedTuple, Self

from scripts.broker import HOST


class Request(IntEnum):
    """The API keys of the requests that bottomk makes."""

    PRODUCE = 0
    FETCH = 1
    LIST_OFFSETS = 2
    METADATA = 3
    OFFSET_COMMIT = 8
    OFFSET_FETCH = 9
    FIND_COORDINATOR = 10
    JOIN_GROUP = 11
    HEARTBEAT = 12
    LEAVE_GROUP = 13
    SYNC_GROUP = 14
    DESCRIBE_GROUPS = 15
    API_VERSIONS = 18
    CREATE_TOPICS = 19
    DELETE_TOPICS = 20
    INIT_PRODUCER_ID = 22
    OFFSET_FOR_LEADER_EPOCH = 23
    DESCRIBE_CONFIGS = 32
    DELETE_GROUPS = 42
    CONSUMER_GROUP_HEARTBEAT = 68
    CONSUMER_GROUP_DESCRIBE = 69
    GET_TELEMETRY_SUBSCRIPTIONS = 71


class Fault(NamedTuple):
    request: Request
    # Counted from 1, over all connections.
    number: int
    # Whether the broker gets the request, and only its reply is lost.
    is_delivered: bool = False


class FaultProxy(ThreadingTCPServer):
    """The broker must advertise `port` for its listener at `broker_port`."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 64

    def __init__(self, port: int, broker_port: int) -> None:
        super().__init__((HOST, port), _Connection)
        self.broker_port, self.bootstrap = broker_port, f"{HOST}:{port}"
        self._lock = threading.Lock()
        self.arm(None)

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def arm(self, fault: Fault | None) -> None:
        """Start counting requests again."""
        self.fault, self.seen, self.has_fired = fault, Counter[int](), False

    def fault_for(self, key: int) -> Fault | None:
        with self._lock:
            self.seen[key] += 1
            is_due = self.fault is not None and self.fault[:2] == (key, self.seen[key])
            self.has_fired |= is_due
            return self.fault if is_due else None


class _Connection(BaseRequestHandler):
    server: FaultProxy

    def handle(self) -> None:
        with suppress(OSError), socket.create_connection((HOST, self.server.broker_port)) as broker:
            for end in (broker, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._relay_replies, args=[broker], daemon=True).start()
            requests = self.request.makefile("rb")
            while len(size := requests.read(4)) == 4:
                body = requests.read(int.from_bytes(size))
                if fault := self.server.fault_for(int.from_bytes(body[:2])):
                    self.request.shutdown(socket.SHUT_RDWR)
                if not fault or fault.is_delivered:
                    broker.sendall(size + body)
                if fault:
                    break
            broker.shutdown(socket.SHUT_WR)

    def _relay_replies(self, broker: socket.socket) -> None:
        with suppress(OSError):
            while data := broker.recv(1 << 16):
                self.request.sendall(data)
            self.request.shutdown(socket.SHUT_RDWR)
