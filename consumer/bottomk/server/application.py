"""The server's routes, and its life from the first request to a signal."""

import asyncio
import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from bottomk.counting.query.asking import UnknownCounter
from bottomk.counting.query.questions import QUESTIONS, Export, Question, parameters_of
from bottomk.counting.results.records import iso_time
from bottomk.errors import BottomkError, ConfigError, did_you_mean
from bottomk.server.access import Access
from bottomk.server.openapi import description_of
from bottomk.server.replies import Answerers, Attempt, Busy, Reply, answered, described
from bottomk.server.state import NotReady, ServedState, View

log = logging.getLogger(__name__)

MAX_IN_FLIGHT = 64
_PROBES = ("/healthz", "/readyz")
_SEND_S, _IDLE_S, _SHUTDOWN_S = 60, 75, 5
_MAX_WARNINGS, _MAX_HEADER_CHARACTERS = 5, 400
# With Python's 5 ms, a light question would wait that long for a heavy one at each call of numpy.
_SWITCH_S = 0.0005
_STATUSES = {UnknownCounter: 404, ConfigError: 400, Busy: 429, NotReady: 503}


def _error(status: int, message: str) -> web.Response:
    headers = {"Retry-After": "1"} if status in (429, 503) else {}
    headers |= {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return web.json_response({"error": message}, status=status, headers=headers)


def _header(text: str) -> str:
    return text[:_MAX_HEADER_CHARACTERS].encode("unicode_escape").decode()[:_MAX_HEADER_CHARACTERS]


def _question(kind: type[Question], request: web.Request) -> tuple[Question, bool]:
    """The question, and whether its answer is wanted as CSV."""
    texts: dict[str, list[str]] = {}
    known = [*(each.name for each in parameters_of(kind).values()), "format"]
    for written, value in request.query.items():
        if (name := written.replace("-", "_")) not in known:
            raise ConfigError(f"no parameter {written!r}; {did_you_mean(name, known)}")
        texts.setdefault(name, []).append(value)
    accepted = "csv" if request.headers.get("Accept", "").startswith("text/csv") else "json"
    if (form := texts.get("format", [accepted])) not in (["json"], ["csv"]):
        raise ConfigError("format is either json or csv")
    return kind.from_texts(texts), form == ["csv"]


class _Routes:
    def __init__(self, state: ServedState, answerers: Answerers, access: Access) -> None:
        self._state, self._answerers, self._access = state, answerers, access
        self._in_flight = 0
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._requests = Counter(
            "bottomk_requests", "Requests answered.", ["path", "status"], registry=registry
        )
        self._seconds = Histogram(
            "bottomk_request_seconds", "Time to answer.", ["path"], registry=registry
        )
        gauges: dict[tuple[str, str], Callable[[], float]] = {
            ("requests_in_flight", "Questions being answered."): lambda: self._in_flight,
            ("healthy", "1 when /healthz passes."): lambda: state.is_healthy,
            ("ready", "1 when /readyz passes."): lambda: bool(self._view()),
            ("state_timestamp_seconds", "When the state was last read to its end."): lambda: (
                view.as_of_ms / 1000 if (view := self._view()) else 0
            ),
        }
        for (name, meaning), read in gauges.items():
            Gauge(f"bottomk_{name}", meaning, registry=registry).set_function(read)

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard])
        offered = [kind for kind in QUESTIONS if kind is not Export or self._access.allows_export]
        description = orjson.dumps(description_of(offered, self._access.token is not None))

        async def openapi(_request: web.Request) -> web.Response:
            return web.Response(body=description, content_type="application/json")

        application.add_routes(
            [
                *(web.get(f"/v1/{kind.name}", partial(self._ask, kind)) for kind in QUESTIONS),
                web.get("/v1/counters", self._counters),
                web.get("/v1/openapi.json", openapi),
                web.get("/metrics", self._metrics),
                *(web.get(path, self._probe) for path in _PROBES),
            ]
        )
        application.on_response_prepare.append(_add_headers)
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        began, resource = time.monotonic(), request.match_info.route.resource
        response = await self._handled(request, handler)
        path = resource.canonical if resource else "other"
        self._requests.labels(path, response.status).inc()
        self._seconds.labels(path).observe(time.monotonic() - began)
        return response

    async def _handled(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        access, headers = self._access, request.headers
        if not access.accepts_host(headers.get("Host", "localhost")):
            return _error(403, "the server listens on loopback, and answers only to such a Host")
        if not (request.path in _PROBES or access.accepts_token(headers.get("Authorization", ""))):
            return _error(401, "send the server's token, as in Authorization: Bearer TOKEN")
        try:
            return await handler(request)
        except web.HTTPException as error:
            refusal = _error(error.status, f"{error.reason}; GET /v1/openapi.json lists the paths")
            refusal.headers.update({"Allow": "GET, HEAD"} if error.status == 405 else {})
            return refusal
        except (BottomkError, Busy, NotReady) as error:
            found = (status for kind, status in _STATUSES.items() if isinstance(error, kind))
            return _error(next(found, 500), str(error))
        except Exception:
            log.exception("this is a bug in bottomk: cannot answer %s", request.path_qs)
            return _error(500, "this is a bug in bottomk; the server's log has more")

    async def _ask(self, kind: type[Question], request: web.Request) -> web.StreamResponse:
        if kind is Export and not self._access.allows_export:
            return _error(403, "an export reveals hashes, so the server needs --allow-export")
        question, as_csv = _question(kind, request)
        content_type = "text/csv" if as_csv else "application/json"
        return await self._reply(request, partial(answered, question, as_csv), content_type)

    async def _counters(self, request: web.Request) -> web.StreamResponse:
        return await self._reply(request, described, "application/json")

    async def _reply(
        self, request: web.Request, job: Callable[[Attempt], Reply], content_type: str
    ) -> web.StreamResponse:
        if self._in_flight >= MAX_IN_FLIGHT:
            raise Busy(f"{MAX_IN_FLIGHT} questions are in flight")
        self._in_flight += 1
        try:
            self._state.current()
            reply = await self._answerers.run(job)
            response = web.Response(body=reply.body, content_type=content_type, charset="utf-8")
            response.headers["Bottomk-As-Of"] = iso_time(reply.as_of_ms)
            if reply.staleness:
                response.headers["Bottomk-Stale"] = _header(reply.staleness)
            for warning in reply.warnings[:_MAX_WARNINGS]:
                response.headers.add("Bottomk-Warning", _header(warning))
            # An answer takes memory until it is sent, so it is in flight until then.
            try:
                async with asyncio.timeout(_SEND_S):
                    await response.prepare(request)
                    await response.write_eof()
            except OSError:
                if request.transport:
                    request.transport.abort()
            return response
        finally:
            self._in_flight -= 1

    def _view(self) -> View | None:
        with suppress(NotReady):
            return self._state.current()
        return None

    async def _probe(self, request: web.Request) -> web.Response:
        """It needs no token, so it does not say why."""
        passes = self._state.is_healthy if request.path == "/healthz" else self._view()
        return web.Response(text="ok\n") if passes else web.Response(status=503, text="no\n")

    async def _metrics(self, _request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(self._registry), headers=headers)


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    # A browser must never take group values for a page.
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Cache-Control"] = "no-store"
    response.headers["Server"] = "bottomk"


async def listen(
    state: ServedState, access: Access, stop: asyncio.Event, on_listening: Callable[[str], None]
) -> None:
    """Answers until `stop` is set. `on_listening` is given the URL."""
    with closing(Answerers(state)) as answerers:
        runner = web.AppRunner(
            _Routes(state, answerers, access).application(),
            access_log=None,
            handler_cancellation=True,
            keepalive_timeout=_IDLE_S,
            shutdown_timeout=_SHUTDOWN_S,
        )
        await runner.setup()
        try:
            try:
                site = web.TCPSite(runner, access.address, access.port, ssl_context=access.tls)
                await site.start()
            except OSError as error:
                raise ConfigError(
                    f"cannot listen on {access.url(access.port)}: {os.strerror(error.errno or 0)}; "
                    "give --listen a free port of this machine"
                ) from None
            on_listening(access.url(runner.addresses[0][1]))
            await stop.wait()
        finally:
            await runner.cleanup()


def serve(state: ServedState, access: Access) -> None:
    """Answers until SIGINT or SIGTERM."""

    def announce(url: str) -> None:
        log.info("serving %s/v1/counters", url, extra={"event": "serving", "url": url})
        if access.token and not (access.is_local or access.tls):
            log.warning(
                "without --tls-cert, the token and the answers cross the network as they are"
            )

    async def until_signalled() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        await listen(state, access, stop, announce)

    sys.setswitchinterval(_SWITCH_S)
    # A client that speaks no HTTP is no news.
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)
    with state:
        asyncio.run(until_signalled())
