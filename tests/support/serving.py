"""Servers to test, and requests to them."""

import asyncio
import json
import re
import ssl
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPMessage, HTTPSConnection
from queue import SimpleQueue
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bottomk.server.access import access_from
from bottomk.server.application import listen
from bottomk.server.state import Copy, ServedState
from scripts.rig import Worker, wait_for


class Response(NamedTuple):
    status: int
    headers: HTTPMessage
    text: str

    @property
    def json(self) -> Any:
        return json.loads(self.text)


def fetch(
    url: str, method: str = "GET", tls: ssl.SSLContext | None = None, **headers: str
) -> Response:
    parts = urlsplit(url)
    kind, settings = (HTTPSConnection, {"context": tls}) if tls else (HTTPConnection, {})
    with closing(kind(parts.netloc, timeout=120, **settings)) as connection:
        connection.request(method, f"{parts.path}?{parts.query}", headers=headers)
        response = connection.getresponse()
        return Response(response.status, response.headers, response.read().decode())


def await_ready(url: str, **settings: Any) -> str:
    wait_for(lambda: fetch(f"{url}/readyz", **settings).status == 200, "the server to be ready")
    return url


def url_of(server: Worker) -> str:
    """Of a `serve` that was given `--listen 0`."""
    server.await_log("/v1/counters")
    return re.findall(r"serving (\S+)/v1/counters", server.log)[0]


@contextmanager
def served(copy: Copy, **access: Any) -> Iterator[str]:
    """Serves in this process, and yields the URL."""
    urls, stop, loop = SimpleQueue(), asyncio.Event(), asyncio.new_event_loop()
    with ServedState("the test", copy) as state, closing(loop):
        serving = listen(state, access_from("0", **access), stop, urls.put)
        thread = threading.Thread(target=loop.run_until_complete, args=[serving])
        thread.start()
        try:
            yield urls.get(timeout=60)
        finally:
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(stop.set)
            thread.join()
