"""One real Apache Kafka node on loopback, without Docker. Needs Java 17 or later, and Maven.

    python scripts/broker.py start [--port 9092]
    python scripts/broker.py stop

The jars are fetched once, into `.cache/`. Only the standard library is used, so this runs
before the project is installed.
"""

import argparse
import contextlib
import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

CACHE = Path(__file__).resolve().parents[1] / ".cache"
POM = Path(__file__).resolve().parent / "kafka" / "pom.xml"
HOST = "127.0.0.1"

_CLUSTER_ID = "Ym90dG9tay1sb29wYmFjaw"
_START_TIMEOUT_S = 120
_STOP_TIMEOUT_S = 30
_READY_LINE = "Kafka Server started"
# A test broker lives for minutes: the quick compiler and the small collector start soonest.
QUICK_JVM = ("-Xmx768m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")

_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "MAIN",
    "listener.security.protocol.map": "MAIN:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    # Groups form, and notice a dead member, in a second or so under either protocol.
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "500",
    "group.consumer.min.heartbeat.interval.ms": "100",
    "group.consumer.heartbeat.interval.ms": "200",
    "group.consumer.min.session.timeout.ms": "1000",
    "group.consumer.session.timeout.ms": "6000",
    # After a kill, the controller refuses the new process until the old one's session expires.
    "broker.heartbeat.interval.ms": "500",
    "broker.session.timeout.ms": "4000",
    "log.cleaner.backoff.ms": "200",
    "log.cleaner.dedupe.buffer.size": str(16 << 20),
    # Replayed history carries old timestamps, which retention by time would delete at once.
    "log.retention.ms": "-1",
}


class BrokerError(RuntimeError):
    """The broker could not be fetched, started or stopped."""


def unavailable_reason() -> str | None:
    """Why no broker can run on this machine, or None if one can."""
    if shutil.which("java") is None:
        return "Java 17 or later is needed to run Kafka, and `java` is not on the PATH"
    banner = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', banner)
    if version is None or int(version[1]) < 17:
        return f"Java 17 or later is needed to run Kafka; `java -version` says: {banner.strip()}"
    if not _jar_directory(POM).is_dir() and shutil.which("mvn") is None:
        return "Maven is needed to fetch Kafka, and `mvn` is not on the PATH"
    return None


def _jar_directory(pom: Path) -> Path:
    return CACHE / f"jars-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"


def fetch_jars(pom: Path = POM) -> Path:
    """The directory of a pom's dependencies, fetched unless it is already there."""
    directory = _jar_directory(pom)
    if directory.is_dir():
        return directory
    print(f"Fetching the jars of {pom} with Maven (once)", file=sys.stderr)
    CACHE.mkdir(exist_ok=True)
    # The rename means that an interrupted or concurrent fetch leaves no half-full directory.
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        fetched = Path(scratch, "jars")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={fetched}"]
        _run(["mvn", "--batch-mode", "--quiet", "--file", str(pom), *goal])
        try:
            fetched.rename(directory)
        except OSError:
            if not directory.is_dir():
                raise
    return directory


def _run(command: Sequence[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != 0:
        raise BrokerError(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-4000:]}")


def free_ports(count: int) -> list[int]:
    """Different loopback ports on which nothing listens just now."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [held.getsockname()[1] for held in sockets]


class Broker:
    """A KRaft node that keeps its ports and data from one `start` to the next.

    `properties` override the server's. `listeners` maps the names of further listeners to
    their ports.
    """

    def __init__(
        self,
        directory: Path,
        properties: Mapping[str, str] | None = None,
        *,
        port: int | None = None,
        listeners: Mapping[str, int] | None = None,
        jvm_options: Sequence[str] = QUICK_JVM,
    ) -> None:
        self.directory = Path(directory).resolve()
        self.log_path = self.directory / "server.log"
        self.properties_path = self.directory / "server.properties"
        named = dict(listeners or {})
        taken = {port, *named.values()}
        spare = [free for free in free_ports(len(taken) + 2) if free not in taken]
        self.port = port or spare[0]
        self.bootstrap = f"{HOST}:{self.port}"
        named = {"MAIN": self.port, "CONTROLLER": spare[1], **named}
        self._properties = {
            **_PROPERTIES,
            "listeners": ",".join(f"{name}://{HOST}:{at}" for name, at in named.items()),
            "controller.quorum.voters": f"1@{HOST}:{spare[1]}",
            "log.dirs": (self.directory / "data").as_posix(),
            **(properties or {}),
        }
        self._jvm_options = jvm_options
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, *, detached: bool = False) -> int:
        """Return the process id once clients can connect. A detached node ignores our Ctrl-C."""
        if self._process is not None:
            raise BrokerError(f"the broker at {self.bootstrap} is already running")
        classpath = ["-cp", str(fetch_jars() / "*")]
        self.directory.mkdir(parents=True, exist_ok=True)
        self.properties_path.write_text("".join(f"{k}={v}\n" for k, v in self._properties.items()))
        if not (self.directory / "data" / "meta.properties").exists():
            tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={_CLUSTER_ID}"]
            _run(["java", *QUICK_JVM, *classpath, *tool, "-c", str(self.properties_path)])
        server = ["-Dorg.slf4j.simpleLogger.showDateTime=true", "kafka.Kafka"]
        with self.log_path.open("ab") as log:
            log_start = log.tell()
            self._process = process = subprocess.Popen(
                ["java", *self._jvm_options, *classpath, *server, str(self.properties_path)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=detached,
            )
        try:
            self._await_ready(process, log_start)
        except BaseException:
            self.kill()
            raise
        return process.pid

    def _await_ready(self, process: subprocess.Popen[bytes], log_start: int) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        text = ""
        with self.log_path.open(errors="replace") as log:
            log.seek(log_start)
            while _READY_LINE not in (text := text + log.read()):
                if process.poll() is not None or time.monotonic() > deadline:
                    causes = re.findall(r"^(?:Caused by: )?[\w.]+Exception.*", text, re.MULTILINE)
                    cause = causes[-1] if causes else text[-2000:]
                    raise BrokerError(f"Kafka did not start (see {self.log_path}): {cause}")
                time.sleep(0.05)

    def stop(self) -> None:
        """Shut down in good order. Does nothing if the node is not running."""
        if self._process is not None:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_TIMEOUT_S)
        self.kill()

    def kill(self) -> None:
        """End the node as a crash would."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None


_HOME = CACHE / "broker"
_PID_FILE = _HOME / "pid"


def _started_pid() -> int | None:
    """The process that `start` left running. Its id alone could since have been reused."""
    if not _PID_FILE.exists():
        return None
    pid = int(_PID_FILE.read_text())
    listing = subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(pid)], capture_output=True)
    return pid if os.fsencode(_HOME.resolve() / "server.properties") in listing.stdout else None


def _start(port: int) -> None:
    if pid := _started_pid():
        raise BrokerError(f"Kafka is already running, as process {pid}")
    if reason := unavailable_reason():
        raise BrokerError(reason)
    broker = Broker(_HOME, port=port)
    _PID_FILE.write_text(str(broker.start(detached=True)))
    print(f"Kafka is listening on {broker.bootstrap}; its data and log are in {_HOME}")


def _stop() -> None:
    pid = _started_pid()
    if pid is None:
        print("Kafka is not running")
        return
    os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + _STOP_TIMEOUT_S
    while _started_pid():
        if time.monotonic() > deadline:
            os.kill(pid, signal.SIGKILL)
        time.sleep(0.1)
    _PID_FILE.unlink()
    print("Kafka has stopped")


def main() -> None:
    parser = argparse.ArgumentParser(description="Start or stop one Kafka node on loopback.")
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("--port", type=int, default=9092, help="for start (default: 9092)")
    arguments = parser.parse_args()
    try:
        if arguments.action == "start":
            _start(arguments.port)
        else:
            _stop()
    except BrokerError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
