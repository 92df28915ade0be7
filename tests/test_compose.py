"""What can be shown of compose.yaml without a Docker engine."""

import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import time
import tomllib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
from confluent_kafka import Consumer
from ruamel.yaml import YAML

from bottomk.cli.main import main
from bottomk.server.access import access_from
from scripts.broker import Broker
from scripts.rig import bottomk
from tests.support.streams import USER, users

ROOT = Path(__file__).parents[1]
COMPOSE = YAML(typ="safe").load(ROOT / "compose.yaml")
SERVICES = COMPOSE["services"]
ADVERTISED = dict(
    listener.split("://")
    for listener in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
)


def test_the_file_follows_the_compose_schema() -> None:
    schema = files("check_jsonschema") / "builtin_schemas" / "vendor" / "compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_bytes()))


def test_only_loopback_ports_are_published() -> None:
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert [port.rpartition(":")[0] for port in published] == [ADVERTISED["HOST"], "127.0.0.1:9465"]
    assert ADVERTISED["HOST"].startswith("127.0.0.1:")


def test_the_image_has_every_extra_that_a_worker_can_need() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (installed,) = re.findall(r"/source\[(.*)]", (ROOT / "Dockerfile").read_text())
    # A worker reads no files.
    others = {"test", "lint", "fuzz", "bench", "parquet"}
    assert set(installed.split(",")) == project["optional-dependencies"].keys() - others


def test_the_server_listens_on_its_published_port() -> None:
    name, *words = shlex.split(SERVICES["server"]["command"])
    given = main.commands[name].make_context(name, words).params
    access = access_from(given["listen"], no_token=given["no_token"])
    assert not access.is_local
    assert SERVICES["server"]["ports"][0].endswith(f":{access.port}")
    assert f"--output {given['output']}" in SERVICES["worker"]["command"]


@contextmanager
def running(service: str, broker: Broker) -> Iterator[subprocess.Popen[bytes]]:
    """The service's command line, with our broker in place of the one in the file."""
    words = shlex.split(SERVICES[service]["command"])
    words[words.index(ADVERTISED["COMPOSE"])] = broker.bootstrap
    with subprocess.Popen([Path(sysconfig.get_path("scripts"), "bottomk"), *words]) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_worker_counts_the_traffic(broker: Broker) -> None:
    deadline = time.monotonic() + 180

    def check_on(*processes: subprocess.Popen[bytes]) -> None:
        assert all(process.poll() is None for process in processes)
        assert time.monotonic() < deadline

    reader = Consumer(
        {
            "bootstrap.servers": broker.bootstrap,
            "group.id": "compose",
            "auto.offset.reset": "earliest",
        }
    )
    with closing(reader), running("traffic", broker) as traffic:
        while "events" not in reader.list_topics(timeout=10).topics:
            check_on(traffic)
            time.sleep(0.1)
        with running("worker", broker) as worker:
            while "counts" not in reader.list_topics(timeout=10).topics:
                check_on(traffic, worker)
                time.sleep(0.1)
            reader.subscribe(["counts"])
            result = {}
            while not (result.get("type") == "distinct" and result["estimate"] > 0):
                check_on(traffic, worker)
                if (record := reader.poll(0.1)) is not None and not record.error():
                    result = json.loads(record.value())
            # `docker compose down` sends this signal.
            worker.terminate()
            assert worker.wait(30) == 0


@pytest.mark.slow
def test_a_first_start_says_that_it_compiles_and_the_images_build_spares_that(app, tmp_path):
    def log_of_a_run(cache):
        app.send(users(100, land="DK"))
        # The group would expel a member that compiled between two polls.
        impatient = ["-X", "max.poll.interval.ms=3000", "-X", "session.timeout.ms=3000"]
        options = [*USER, "--group-by", "land", "--window", "1h", "--until-end", *impatient]
        done = bottomk(*app.arguments(*options), env={"NUMBA_CACHE_DIR": str(cache)})
        assert (done.returncode, "lost" in done.stderr) == (0, False), done.stderr
        return done.stderr

    log = log_of_a_run(tmp_path / "cold")
    assert log.index("compiling kernels") < log.index("joining")
    (module,) = re.findall(r"^RUN python -m (bottomk\S+)", (ROOT / "Dockerfile").read_text(), re.M)
    built = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "built")}
    subprocess.run([sys.executable, "-m", module], env=built, check=True)
    assert "compiling" not in log_of_a_run(tmp_path / "built")
