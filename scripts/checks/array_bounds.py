"""The kernels' tests again, with every array index checked. They must reach every kernel."""

import importlib
import os
import pkgutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import bottomk_kernels
from bottomk_kernels.core.cache import name_of

from . import ROOT, require

# As pytest's -k takes them: a marker, files and tests. A kernel that none reaches needs one more.
_TESTS = [
    "parser",
    "test_buffers.py",
    "test_hash.py",
    "test_ingest.py",
    "test_selection.py",
    "test_text.py",
    "test_lateness.py",
    "test_funnels.py",
    "test_every_part_of_a_record_arrives",
    "test_a_batch_is_bounded",
]


def _python_function(value: object) -> FunctionType | None:
    function = getattr(value, "py_func", None)
    return function if function and function.__module__.startswith("bottomk_kernels.") else None


def all_kernels() -> set[FunctionType]:
    """Their steps too."""
    found = pkgutil.walk_packages(bottomk_kernels.__path__, "bottomk_kernels.")
    modules = [importlib.import_module(each.name) for each in found]
    values = (value for module in modules for value in vars(module).values())
    return set(filter(None, map(_python_function, values)))


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _callees(function: FunctionType) -> Iterator[FunctionType]:
    names = _names(function.__code__)
    values = [function.__globals__.get(name) for name in names]
    modules = [value for value in values if isinstance(value, ModuleType)]
    values += [vars(module).get(name) for module in modules for name in names]
    return filter(None, map(_python_function, values))


def unreached(kernels: Iterable[FunctionType], cache: Path) -> list[str]:
    """Those that were compiled into this cache neither by themselves nor as part of another."""
    compiled = {path.name.partition("-")[0] for path in cache.rglob("*.nbc")}
    left = set(kernels)
    reached = {each for each in left if name_of(each) in compiled}
    while reached:
        left -= reached
        reached = {callee for each in reached for callee in _callees(each)} & left
    return sorted(map(name_of, left))


def run(cache: Path) -> None:
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-m", "pytest", "-q", "-k", " or ".join(_TESTS)]
    command += ["--numprocesses", "auto", "--maxprocesses", "4", "--dist", "loadfile"]
    require(subprocess.run(command, cwd=ROOT, env=checked).returncode == 0, "a test failed")
    kernels = all_kernels()
    missed = ", ".join(unreached(kernels, cache))
    require(not missed, f"none of the tests named in {__file__} reaches {missed}")
    print(f"All {len(kernels)} kernels and steps were compiled with bounds checks.")
