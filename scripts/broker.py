"""Real Apache Kafka nodes on loopback, without Docker. Needs JDK 17 or later, and Maven.

    python scripts/broker.py start [--port 9092] [--nodes 3]
    python scripts/broker.py stop

The jars are fetched once, into `.cache/`. Only the standard library is used, so this runs
before the project is installed.
"""

import argparse
import contextlib
import hashlib
import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

CACHE = (Path(__file__).resolve().parents[1] / ".cache").resolve()
POM = Path(__file__).resolve().parent / "kafka" / "pom.xml"
HOST = "127.0.0.1"

_JAVA_SOURCES = sorted((POM.parent / "java").glob("*.java"))
# Warnings, and the line that says that a node is ready.
_LOGGING = [
    f"-Dorg.slf4j.simpleLogger.{setting}"
    for setting in ("showDateTime=true", "defaultLogLevel=warn", "log.kafka.server=info")
]
_CLUSTER_ID = "Ym90dG9tay1sb29wYmFjaw"
_START_TIMEOUT_S = 120
_STOP_TIMEOUT_S = 30
_READY_LINE = re.compile(r"Kafka Server started|KafkaServer id=\d+] started")
# A test broker lives for minutes: the quick compiler and the small collector start soonest.
QUICK_JVM = ("-Xmx768m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")

# A setting that could change what clients see keeps Kafka's default, unless it is here.
_LAYOUT = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "MAIN",
    "listener.security.protocol.map": "MAIN:PLAINTEXT,CONTROLLER:PLAINTEXT",
}
# One node cannot hold the default of three replicas.
ONE_REPLICA = {
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
}
# What the docs recommend for production.
_THREE_REPLICAS = {"default.replication.factor": "3", "min.insync.replicas": "2"}
SHORT_TIMEOUTS = {
    # Groups form, and notice a dead member, in a second or so under either protocol.
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "500",
    "group.consumer.min.heartbeat.interval.ms": "100",
    "group.consumer.heartbeat.interval.ms": "200",
    "group.consumer.min.session.timeout.ms": "1000",
    "group.consumer.session.timeout.ms": "6000",
    # After a kill, the controller elects new leaders once the old node's session expires.
    "broker.heartbeat.interval.ms": "500",
    "broker.session.timeout.ms": "4000",
    # Compaction happens within a test's lifetime.
    "log.cleaner.backoff.ms": "200",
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
    if shutil.which("javac") is None:
        return "a JDK is needed for the test broker's plug-ins, and `javac` is not on the PATH"
    if not _jar_directory(POM).is_dir() and shutil.which("mvn") is None:
        return "Maven is needed to fetch Kafka, and `mvn` is not on the PATH"
    return None


def _cached(kind: str, sources: Sequence[Path]) -> Path:
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return CACHE / f"{kind}-{digest.hexdigest()[:12]}"


def _jar_directory(pom: Path) -> Path:
    return _cached("jars", [pom])


def made_once(directory: Path, make: Callable[[Path], None]) -> Path:
    if directory.is_dir():
        return directory
    print(f"Making {directory} (once)", file=sys.stderr)
    CACHE.mkdir(exist_ok=True)
    # The rename means that an interrupted or concurrent run leaves no half-full directory.
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        (made := Path(scratch, "made")).mkdir()
        make(made)
        try:
            made.rename(directory)
        except OSError:
            if not directory.is_dir():
                raise
    return directory


def fetch_jars(pom: Path = POM) -> Path:
    """The directory of a pom's dependencies, fetched unless it is already there."""
    maven = ["mvn", "--batch-mode", "--quiet", "--file", pom, "dependency:copy-dependencies"]
    return made_once(_jar_directory(pom), lambda to: run_tool([*maven, f"-DoutputDirectory={to}"]))


def classpath() -> str:
    """Kafka's jars, and the classes in `kafka/java`."""
    jars = fetch_jars() / "*"

    def compile_classes(into: Path) -> None:
        run_tool(["javac", "-proc:none", "-cp", jars, "-d", into / "classes", *_JAVA_SOURCES])
        shutil.make_archive(str(into / "ours"), "zip", into / "classes")

    ours = made_once(_cached("plug-ins", [POM, *_JAVA_SOURCES]), compile_classes) / "ours.zip"
    return f"{jars}{os.pathsep}{ours}"


def java_options() -> list[str]:
    """The classpath, and an archive of parsed classes, which shortens every start."""

    def archive_classes(into: Path) -> None:
        options = [*QUICK_JVM, f"-XX:ArchiveClassesAtExit={into / 'classes.jsa'}"]
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            broker = Broker(Path(scratch), jvm_options=options)
            broker.java_options = lambda: ["-cp", classpath()]
            with broker:
                broker.stop(_START_TIMEOUT_S)

    archive = made_once(_cached("archive", [POM, *_JAVA_SOURCES]), archive_classes)
    return ["-cp", classpath(), f"-XX:SharedArchiveFile={archive / 'classes.jsa'}"]


def run_tool(command: Sequence[object]) -> None:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900)
    if done.returncode != 0:
        raise BrokerError(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-4000:]}")


def free_ports(count: int) -> list[int]:
    """Different loopback ports on which nothing listens just now.

    They lie below those that the system gives to clients, which could take one during a restart.
    """
    ports: set[int] = set()
    while len(ports) < count:
        port = random.SystemRandom().randrange(20_000, 32_000)
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            ports.add(port)
    return list(ports)


class Broker:
    """A KRaft node that keeps its ports and data from one `start` to the next.

    `properties` override the server's. `listeners` maps the names of further listeners to
    their ports. `controller_ports` has one for each node of a cluster, from node 1 on.
    """

    def __init__(
        self,
        directory: Path,
        properties: Mapping[str, str] | None = None,
        *,
        port: int | None = None,
        listeners: Mapping[str, int] | None = None,
        jvm_options: Sequence[str] = QUICK_JVM,
        timeouts: Mapping[str, str] = SHORT_TIMEOUTS,
        node_id: int = 1,
        controller_ports: Sequence[int] = (),
    ) -> None:
        self.directory = Path(directory).resolve()
        self.log_path = self.directory / "server.log"
        self.properties_path = self.directory / "server.properties"
        named = dict(listeners or {})
        taken = {port, *named.values()}
        spare = [free for free in free_ports(len(taken) + 2) if free not in taken]
        self.port = port or spare[0]
        self.bootstrap = f"{HOST}:{self.port}"
        controllers = controller_ports or spare[1:2]
        named = {"MAIN": self.port, "CONTROLLER": controllers[node_id - 1], **named}
        voters = (f"{id}@{HOST}:{at}" for id, at in enumerate(controllers, 1))
        self._properties = {
            **_LAYOUT,
            **(_THREE_REPLICAS if len(controllers) >= 3 else ONE_REPLICA),
            **timeouts,
            "node.id": str(node_id),
            "listeners": ",".join(f"{name}://{HOST}:{at}" for name, at in named.items()),
            "controller.quorum.voters": ",".join(voters),
            "log.dirs": (self.directory / "data").as_posix(),
            **(properties or {}),
        }
        self._jvm_options = jvm_options
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self, *, detached: bool = False) -> int:
        """Return the process id once clients can connect. A detached node ignores our Ctrl-C."""
        if self._process is not None:
            raise BrokerError(f"the broker at {self.bootstrap} is already running")
        self.directory.mkdir(parents=True, exist_ok=True)
        self.properties_path.write_text("".join(f"{k}={v}\n" for k, v in self._properties.items()))
        self._format_storage()
        server = [*self.java_options(), *_LOGGING, "kafka.Kafka"]
        with self.log_path.open("ab") as log:
            log_start = log.tell()
            self._process = process = subprocess.Popen(
                ["java", *self._jvm_options, *server, str(self.properties_path)],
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

    def java_options(self) -> list[str]:
        return java_options()

    def _format_storage(self) -> None:
        if not (self.directory / "data" / "meta.properties").exists():
            tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={_CLUSTER_ID}"]
            run_tool(["java", *QUICK_JVM, *self.java_options(), *tool, "-c", self.properties_path])

    def _await_ready(self, process: subprocess.Popen[bytes], log_start: int) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        text = ""
        with self.log_path.open(errors="replace") as log:
            log.seek(log_start)
            while not _READY_LINE.search(text := text + log.read()):
                if process.poll() is not None or time.monotonic() > deadline:
                    causes = re.findall(r"^(?:Caused by: )?[\w.]+Exception.*", text, re.MULTILINE)
                    cause = causes[-1] if causes else text[-2000:]
                    raise BrokerError(f"Kafka did not start (see {self.log_path}): {cause}")
                time.sleep(0.05)

    def stop(self, timeout_s: float = _STOP_TIMEOUT_S) -> None:
        """Shut down in good order. Does nothing if the node is not running."""
        if self._process is not None:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout_s)
        self.kill()

    def kill(self) -> None:
        """End the node as a crash would."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def send_signal(self, number: int) -> None:
        if self._process is not None:
            self._process.send_signal(number)


class Nodes:
    """A cluster. With three nodes, topics have three replicas and need two of them in sync."""

    def __init__(
        self, directory: Path, count: int = 3, first_port: int | None = None, **settings: Any
    ) -> None:
        self.directory, spare = Path(directory), free_ports(2 * count)
        ports = range(first_port, first_port + count) if first_port else spare[count:]
        shared = {"controller_ports": spare[:count], **settings}
        self.brokers = {
            id: Broker(self.directory / f"node-{id}", port=port, node_id=id, **shared)
            for id, port in enumerate(ports, 1)
        }
        self.bootstrap = ",".join(each.bootstrap for each in self.brokers.values())

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        for broker in self.brokers.values():
            broker.kill()

    def start(self, *, detached: bool = False) -> list[int]:
        """All at once, since no node is ready without a majority."""
        java_options()
        try:
            with ThreadPoolExecutor(len(self.brokers)) as threads:
                starts = [threads.submit(b.start, detached=detached) for b in self.brokers.values()]
            return [each.result() for each in starts]
        except BaseException:
            self.__exit__()
            raise

    def active_controller(self) -> int:
        """The leader in the latest epoch that any node has recorded."""
        paths = self.directory.glob("node-*/data/__cluster_metadata-0/quorum-state")
        states = [json.loads(path.read_bytes()) for path in paths]
        return max(
            (each["leaderEpoch"], each["leaderId"]) for each in states if each["leaderId"] > 0
        )[1]


_HOME = CACHE / "broker"
_PID_FILE = _HOME / "pid"


def _started_pids() -> list[int]:
    """The processes that `start` left running. An id alone could since have been reused."""

    def is_ours(pid: str) -> bool:
        listing = subprocess.run(["ps", "-ww", "-o", "args=", "-p", pid], capture_output=True)
        return os.fsencode(_HOME.resolve()) in listing.stdout

    pids = _PID_FILE.read_text().split() if _PID_FILE.exists() else []
    return [int(pid) for pid in pids if is_ours(pid)]


def _start(port: int, count: int) -> None:
    if pids := _started_pids():
        raise BrokerError(f"Kafka is already running, as process {pids[0]}")
    if reason := unavailable_reason():
        raise BrokerError(reason)
    nodes = Nodes(_HOME / f"{count}-node", count, port)
    _PID_FILE.write_text(pids := " ".join(map(str, nodes.start(detached=True))))
    print(f"Kafka is listening on {nodes.bootstrap}, as process {pids}")
    print(f"Its data and logs are in {nodes.directory}")


def _stop() -> None:
    if not (pids := _started_pids()):
        print("Kafka is not running")
        return
    for pid in pids:
        os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + _STOP_TIMEOUT_S
    while pids := _started_pids():
        if time.monotonic() > deadline:
            os.kill(pids[0], signal.SIGKILL)
        time.sleep(0.1)
    _PID_FILE.unlink()
    print("Kafka has stopped")


def main() -> None:
    parser = argparse.ArgumentParser(description="Start or stop Kafka on loopback.")
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("--port", type=int, default=9092, help="for start (default: 9092)")
    parser.add_argument("--nodes", type=int, choices=[1, 3], default=1, help="on ports in a row")
    arguments = parser.parse_args()
    try:
        if arguments.action == "start":
            _start(arguments.port, arguments.nodes)
        else:
            _stop()
    except BrokerError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
