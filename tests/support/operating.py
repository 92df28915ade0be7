"""What an operator has at hand: the docs, and the usual tools."""

import os
import re
import shutil
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from scripts.rig import Worker

DOCS = Path(__file__).parents[2] / "docs"


def doc_table(page: str, heading: str) -> list[list[str]]:
    """The rows of the first table under a heading, without its header or backticks."""
    section = (DOCS / page).read_text().partition(f"# {heading}\n")[2]
    lines = re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    return [[cell.strip() for cell in line.replace("`", "").split("|")[1:-1]] for line in lines[2:]]


def tool(name: str) -> str:
    """Skips the test without it, except in CI."""
    if path := shutil.which(name):
        return path
    if os.environ.get("CI"):
        pytest.fail(f"{name} is not on the PATH", pytrace=False)
    pytest.skip(f"{name} is not on the PATH")


def served_url(worker: Worker) -> str:
    """Of a worker that was given `--metrics 0`."""
    worker.await_log("/metrics")
    return re.findall(r"serving (http://\S+)/metrics", worker.log)[0]


def get(url: str) -> tuple[int, str]:
    """The status and the body, without any proxy that the environment names."""
    parts = urlsplit(url)
    with closing(HTTPConnection(parts.netloc, timeout=30)) as connection:
        connection.request("GET", f"{parts.path}?{parts.query}")
        response = connection.getresponse()
        return response.status, response.read().decode()
