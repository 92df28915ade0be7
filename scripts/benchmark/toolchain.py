"""Fetches and builds the peers, under `.cache/`: none is a dependency of bottomk."""

import os
import sys
from functools import cache
from pathlib import Path

from scripts.broker import CACHE, fetch_jars

from .child import run_to_end

_CONTENDERS = Path(__file__).parent / "contenders"
_QUIX = ["quixstreams==3.28.1", "datasketches==5.2.0"]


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


def quix_interpreter() -> str:
    """Quix Streams pins confluent-kafka, so it cannot share an environment with bottomk."""
    home = CACHE / "quix"
    interpreter = str(home / "bin" / "python")
    stamp = home / "installed"
    wanted = " ".join([sys.version, *_QUIX])
    if not stamp.exists() or stamp.read_text() != wanted:
        print("Installing Quix Streams (once)", file=sys.stderr)
        run_to_end([sys.executable, "-m", "venv", "--clear", str(home)])
        run_to_end([interpreter, "-m", "pip", "install", *_QUIX])
        stamp.write_text(wanted)
    return interpreter
