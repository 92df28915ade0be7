"""--metrics: /metrics, /healthz and /readyz over HTTP, from a thread of their own."""

import logging
import re
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from bottomk.errors import ConfigError
from bottomk.worker.monitoring.metrics import Metrics
from bottomk.worker.monitoring.stats import WorkerStats

log = logging.getLogger(__name__)

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ADDRESS = re.compile(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]*)):)?([0-9]{1,5})")


def parse_address(text: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(text)
    if not match or int(match[3]) > 65535:
        raise ConfigError(f"--metrics takes PORT or HOST:PORT, such as 9464, not {text!r}")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


class _Server(ThreadingTCPServer):
    daemon_threads = True
    # On Windows this would share a port that is in use.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, host: str, port: int, metrics: Metrics) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.metrics, self.registry = metrics, CollectorRegistry()
        self.registry.register(metrics)
        ProcessCollector(registry=self.registry)
        super().__init__((host, port), _Request)

    def handle_error(self, *_: object) -> None:
        log.warning("cannot answer a request for metrics: %r", sys.exception())


class _Request(BaseHTTPRequestHandler):
    server: _Server
    # A silent client holds its thread no longer than this.
    timeout = 10

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        match self.path.partition("?")[0]:
            case "/metrics":
                self._reply(HTTPStatus.OK, generate_latest(self.server.registry))
            case "/healthz":
                self._probe(None if self.server.metrics.is_healthy else "the loop has stalled")
            case "/readyz":
                self._probe(self.server.metrics.unready_because)
            case _:
                self._reply(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")

    def _probe(self, problem: str | None) -> None:
        status = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK
        self._reply(status, f"{problem or 'ok'}\n".encode())

    def _reply(self, status: HTTPStatus, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", _CONTENT_TYPE)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Requests are not logged, since probes would fill the log."""


@contextmanager
def serving(address: str, stats: WorkerStats) -> Iterator[str]:
    """Yields the URL. Port 0 takes any that is free."""
    host, port = parse_address(address)
    shown = f"[{host}]" if ":" in host else host
    try:
        server = _Server(host, port, Metrics(stats))
    except OSError as error:
        raise ConfigError(
            f"cannot serve metrics on {shown}:{port}: {error.strerror}. Give --metrics a free port "
            "of this machine; each worker needs its own."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            url = f"http://{shown}:{server.server_address[1]}"
            log.info("serving %s/metrics", url, extra={"event": "serving", "url": url})
            yield url
        finally:
            server.shutdown()
