"""Tests with the oldest version of each dependency that pyproject.toml allows."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from . import ROOT, require

# Their tools may be of any version.
_FOR_DEVELOPERS = {"test", "lint", "fuzz", "bench"}
# Between them, these use every dependency.
TESTS = [
    "tests/kernels/test_hash.py",
    "tests/sketch/test_sketch.py",
    "tests/sketch/test_overlap.py",
    "tests/records/fields/test_functions.py",
    "tests/records/files/test_avro_files.py",
    "tests/records/files/test_arrow_values.py",
    "tests/records/files/test_int96.py",
    "tests/records/files/test_parquet.py",
    "tests/records/files/test_sources.py",
    "tests/records/formats",
    "tests/counting/plan/test_calendar.py",
    "tests/counting/state",
    "tests/cli/test_main.py",
    "tests/cli/commands/test_watch_live.py",
    "tests/kafka/test_fetchers.py",
    "tests/server",
    "tests/worker/monitoring",
    "tests/worker/test_damaged_batches.py",
    "tests/worker/test_formats.py",
]


def lower_bounds(pyproject: str) -> list[str]:
    """As pins. If two extras differ on a package, pip refuses them, since one would go untested."""
    project = tomllib.loads(pyproject)["project"]
    extras = project["optional-dependencies"]
    wanted = [project["dependencies"], *(extras[name] for name in extras.keys() - _FOR_DEVELOPERS)]
    pins = set()
    for requirement in (each for listed in wanted for each in listed):
        if not requirement.startswith("bottomk["):
            found = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
            require(found, f"{requirement} has no lower bound")
            pins.add(f"{found[1]}=={found[2]}")
    return sorted(pins)


def run(scratch: Path, tests: list[str]) -> None:
    pins, python = scratch / "pins.txt", scratch / "venv" / "bin" / "python"
    pins.write_text("\n".join(lower_bounds((ROOT / "pyproject.toml").read_text())))
    print(pins.read_text(), flush=True)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    install = ["install", "--quiet", "--only-binary", "numba,numpy,scipy", "--constraint", pins]
    for step, command in {
        "making an environment": [sys.executable, "-m", "venv", scratch / "venv"],
        "the install": [python, "-m", "pip", *install, "--editable", ".[test]"],
        "compiling": [python, "-m", "bottomk.worker.precompile"],
        "a test": [python, "-m", "pytest", "-q", *(tests or TESTS)],
    }.items():
        require(subprocess.run(command, cwd=ROOT, env=variables).returncode == 0, f"{step} failed")
