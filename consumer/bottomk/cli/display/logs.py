"""Logs on stderr, as text or JSON, with no secret and no terminal escape in them."""

import io
import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from bottomk.printable import printable

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}
# A shorter secret is hidden only as a whole word, or it would be cut out of every other.
_UNMISTAKABLE_LENGTH = 8
_secrets: set[str] = set()


def escape_unencodable() -> None:
    """Makes stdout spell out the characters that its encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def keep_secret(value: str) -> None:
    if value:
        _secrets.add(value)


def _redacted(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        if len(secret) < _UNMISTAKABLE_LENGTH:
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "[secret]", text)
        else:
            text = text.replace(secret, "[secret]")
    return text


def silence(stream: TextIO) -> None:
    """Discards writes to a closed pipe, about which Python would complain again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = _redacted(record.getMessage())
        if record.levelno >= logging.ERROR:
            trace = _redacted(self.formatException(record.exc_info)) if record.exc_info else ""
            return "Error: " + "\n  ".join(
                map(printable, message.split("\n  ") + trace.splitlines())
            )
        level = "warning: " if record.levelno == logging.WARNING else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{printable(message)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        fields = {
            "time": f"{moment}.{int(record.msecs):03}Z",
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        } | {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return json.dumps(
            {
                name: _redacted(value) if isinstance(value, str) else value
                for name, value in fields.items()
            }
        )


class _ToStderr(logging.Handler):
    """Looks up sys.stderr each time, since a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except BrokenPipeError:
            # The work goes on without its log.
            silence(sys.stderr)


def start_logging(style: str, level: int = logging.INFO) -> None:
    handler = _ToStderr()
    handler.setFormatter(_Json() if style == "json" else _Text())
    for name in ("bottomk", "py.warnings"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level)
    # What libraries warn of goes the same way.
    logging.captureWarnings(True)
    logging.lastResort = handler


class _ToFunction(logging.Handler):
    def __init__(self, show: Callable[[str], None], level: int) -> None:
        super().__init__(level)
        self._show, self.formatter = show, _Text()

    def emit(self, record: logging.LogRecord) -> None:
        self._show(self.format(record))


@contextmanager
def diverted(show: Callable[[str], None], level: int) -> Iterator[None]:
    """Hands log lines to a function in place of stderr, while a view fills the screen."""
    logger = logging.getLogger("bottomk")
    usual, logger.handlers = logger.handlers, [_ToFunction(show, level)]
    try:
        yield
    finally:
        logger.handlers = usual


def logs_json() -> bool:
    return any(isinstance(each.formatter, _Json) for each in logging.getLogger("bottomk").handlers)
