"""The oldest Kafka that bottomk supports. It needs ZooKeeper, and has no topic ids."""

import subprocess
from pathlib import Path
from typing import Self

from scripts.broker import HOST, ONE_REPLICA, POM, QUICK_JVM, Broker, fetch_jars, free_ports

_POM = POM.with_name("oldest.xml")


class OldestBroker(Broker):
    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        (self._zookeeper_port,) = free_ports(1)
        self._properties = {
            **ONE_REPLICA,
            "listeners": f"PLAINTEXT://{self.bootstrap}",
            "log.dirs": (self.directory / "data").as_posix(),
            "zookeeper.connect": f"{HOST}:{self._zookeeper_port}",
            "zookeeper.connection.timeout.ms": "60000",
        }

    def __enter__(self) -> Self:
        self.directory.mkdir(parents=True, exist_ok=True)
        config = self.directory / "zookeeper.properties"
        config.write_text(
            f"dataDir={self.directory.as_posix()}/zookeeper\nclientPort={self._zookeeper_port}\n"
            f"clientPortAddress={HOST}\nadmin.enableServer=false\n"
        )
        server = ["org.apache.zookeeper.server.ZooKeeperServerMain", str(config)]
        self._zookeeper = subprocess.Popen(
            ["java", *QUICK_JVM, *self.java_options(), *server],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            return super().__enter__()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._zookeeper.kill()
        self._zookeeper.wait()

    def java_options(self) -> list[str]:
        return ["-cp", str(fetch_jars(_POM) / "*"), "-Dzookeeper.jmx.log4j.disable=true"]

    def _format_storage(self) -> None:
        """A broker with ZooKeeper needs none."""
