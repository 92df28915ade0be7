"""Fetches and builds the peers, under `.cache/`: none is a dependency of bottomk."""

import os
import sys
from functools import cache
from pathlib import Path

from scripts.broker import CACHE, fetch_jars

from .child import run_to_end

_CONTENDERS = Path(__file__).parent / "contenders"
# Each pins libraries that bottomk uses too, so it gets an environment of its own.
_ENVIRONMENTS = {
    "quix": ["quixstreams==3.28.1", "datasketches==5.2.0"],
    # Pathway imports a class that later versions of OpenTelemetry lack.
    "pathway": ["pathway==0.33.0", "opentelemetry-sdk>=1.22,<1.45", "confluent-kafka>=2.16.1,<3"],
}


@cache
def _classpath(folder: Path) -> str:
    """Compiles the sources beside a pom, and those of the contenders' own folder that they use."""
    jars = str(fetch_jars(folder / "pom.xml") / "*")
    classes = str(CACHE / "benchmark-classes" / folder.name)
    javac = ["javac", "-proc:none", "-cp", jars, "-sourcepath", str(_CONTENDERS), "-d", classes]
    run_to_end([*javac, *map(str, folder.glob("*.java"))])
    return os.pathsep.join([classes, jars])


def java(main_class: str, *options: str) -> list[str]:
    (source,) = _CONTENDERS.rglob(f"{main_class}.java")
    tuning = ["-XX:+UseParallelGC", "-XX:+UseTransparentHugePages", "-Xlog:disable"]
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return ["java", *tuning, quiet, *options, "-cp", _classpath(source.parent), main_class]


def python(module: str, interpreter: str = sys.executable) -> list[str]:
    return [interpreter, "-m", f"scripts.benchmark.contenders.{module}"]


def interpreter_with(peer: str) -> str:
    home, packages = CACHE / peer, _ENVIRONMENTS[peer]
    interpreter = str(home / "bin" / "python")
    stamp = home / "installed"
    wanted = " ".join([sys.version, *packages])
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing {packages[0]} (once)", file=sys.stderr)
        run_to_end([sys.executable, "-m", "venv", "--clear", str(home)])
        # Unused modules are many, and a peer's first start compiles the others.
        run_to_end([interpreter, "-m", "pip", "install", "--no-compile", *packages])
        stamp.write_text(wanted)
    return interpreter
