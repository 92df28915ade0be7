"""How the kernels are compiled, cached and run, mostly seen from a fresh process."""

import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import bottomk_kernels
from bottomk.sketch.hashing import hasher_for
from bottomk.sketch.shape import KINDS
from bottomk_kernels.core.jit import frozen
from bottomk_kernels.core.target import HAS_VBMI, HAS_VECTOR
from bottomk_kernels.sketching import (
    buffers,
    ingest,
    polynomial,
    selection,
    tabulation,
    text,
    top_byte,
)
from tests.support import reference

PROGRAM = """
import json
import numpy as np
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    import bottomk, bottomk_kernels.core.target as target
    sketches = {}
    for kind in ("bottom-k", "threshold"):
        sketch = bottomk.Sketch(k=100, seed=4, kind=kind)
        sketch.update(np.arange(300_000) % 5000)
        sketch.update([f"user-{number}" for number in range(2000)])
        sketches[kind] = sketch.to_bytes().hex()
print(json.dumps({
    "sketches": sketches,
    "path": target.PATH_NAME,
    "kernels": target.__file__,
    "compiled": sorted({e.data["dispatcher"].__name__ for _, e in recorder.buffer}),
}))
"""
KEYS = [*range(5000), *(f"user-{number}" for number in range(2000))]
EXPECTED = {kind: reference.Hash(4).sketch_bytes(kind, 100, KEYS).hex() for kind in KINDS}


def run(program=PROGRAM, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_second_process_compiles_nothing():
    first, second = run(), run()
    assert first["sketches"] == second["sketches"] == EXPECTED
    assert second["compiled"] == []


@pytest.mark.skipif(not HAS_VECTOR, reason="this CPU cannot run Haswell's code")
@pytest.mark.parametrize(("features", "path"), [("", "scalar"), ("+avx2", "vector (AVX2)")])
def test_an_older_cpu_gives_the_same_bytes(features, path):
    report = run(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=features)
    assert (report["path"], report["sketches"]) == (path, EXPECTED)


@pytest.mark.skipif(not HAS_VBMI, reason="the other tests already take this CPU's only vector path")
def test_the_hash_tests_pass_on_the_avx2_path():
    environment = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("test_hash.py")]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, "skipped" in done.stdout) == (0, False), done.stdout


@pytest.mark.slow
def test_the_hash_tests_pass_on_the_avx512_path_with_its_instructions_imitated(tmp_path):
    plugin = ["-p", "tests.support.imitated_avx512"]
    command = [sys.executable, "-m", "pytest", "-q", *plugin, "tests/kernels/test_hash.py"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    root = Path(__file__).parents[2]
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert (done.returncode, "skipped" in done.stdout) == (0, False), done.stdout


LATER_NUMBA = "import numba; numba.version_info = numba.version_info._replace(short=(0, 99))\n"
NO_PIPELINE = "import sys; assert 'bottomk_kernels.core.pipeline' not in sys.modules\n"


@pytest.mark.slow
def test_a_later_numba_compiles_with_its_own_pipeline(tmp_path):
    first, second = (
        run(LATER_NUMBA + PROGRAM + NO_PIPELINE, NUMBA_CACHE_DIR=tmp_path) for _ in "12"
    )
    assert (first["sketches"], second["sketches"], second["compiled"]) == (EXPECTED, EXPECTED, [])


OWN_KERNEL = """
import json, numba, numpy as np, bottomk
from numba.core import types

bottomk.Sketch().update(np.arange(100))
twice = numba.njit(lambda values: np.minimum(values * 2, max(5, min(values.size, 9))).sum())
print(json.dumps([int(twice(np.arange(4))), "get_call_type" in vars(types.Function)]))
"""


@pytest.mark.slow
def test_a_program_can_still_compile_its_own_kernels(tmp_path):
    assert run(OWN_KERNEL, NUMBA_CACHE_DIR=tmp_path) == [0 + 2 + 4 + 5, False]


COUNT = """
import json, os
from numba.core import event
from bottomk.cli.files import compiling
from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.records.fields.documents import records_of

compiling.usable_cores = lambda: 2
with compiling.compiling_ahead():
    os.wait()
tally = OfflineCount(plan := make_plan({"key": "user"}, {"keys": {}}))
with event.install_recorder("numba:compile") as recorder:
    tally.add(records_of([{"user": f"u{n}"} for n in range(25)], plan.fields), 0)
print(json.dumps(sorted({e.data["dispatcher"].__name__ for _, e in recorder.buffer})))
"""


@pytest.mark.slow
def test_a_first_count_finds_the_kernel_that_its_child_compiled(tmp_path):
    compiled = run(COUNT, NUMBA_CACHE_DIR=tmp_path)
    assert "text_keys" in compiled
    assert "add_keys" not in compiled


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_still_runs(tmp_path):
    package = tmp_path / "bottomk_kernels"
    source = Path(bottomk_kernels.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each directory should be stops root too, which permissions would not.
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    blocked = package / "__pycache__"
    report = run(PYTHONPATH=tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=blocked)
    assert Path(report["kernels"]).is_relative_to(package)
    assert report["sketches"] == EXPECTED
    assert "add_keys" in report["compiled"]
    assert not list(tmp_path.rglob("*.nbc"))


SMALL = """
import io, json, logging
import numpy as np
from bottomk_kernels.sketching import lookup
logging.basicConfig(level="INFO", stream=(log := io.StringIO()))
dealt = np.zeros(2, np.uint64)
lookup.deal(np.array([[1, 7], [0, 8]], np.uint64), np.array([0, 1, 2]), dealt)
print(json.dumps([dealt.tolist(), "compiling kernels" in log.getvalue()]))
"""


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_that_is_said(tmp_path):
    assert run(SMALL, NUMBA_CACHE_DIR=tmp_path) == [[8, 7], True]
    for damage in (lambda _: b"", flipped):
        (path,) = tmp_path.rglob("*.nbc")
        path.write_bytes(damage(path.read_bytes()))
        assert run(SMALL, NUMBA_CACHE_DIR=tmp_path) == [[8, 7], True]
    assert run(SMALL, NUMBA_CACHE_DIR=tmp_path) == [[8, 7], False]


@pytest.mark.slow
def test_a_change_in_an_imported_file_compiles_again(tmp_path):
    package = shutil.copytree(Path(bottomk_kernels.__file__).parent, tmp_path / "bottomk_kernels")
    variables = {"PYTHONPATH": tmp_path, "NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert [run(SMALL, **variables)[1] for _ in range(2)] == [True, False]
    with (package / "core" / "intrinsics.py").open("a") as imported:
        imported.write("\n")
    assert run(SMALL, **variables) == [[8, 7], True]
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 1


# Permissions do not stop root, who may be running this.
READ_ONLY = """
import errno, os, sys
def refuse_writes(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse_writes)
"""


def test_a_cache_that_cannot_be_written_is_still_read(tmp_path):
    assert run(SMALL, NUMBA_CACHE_DIR=tmp_path) == [[8, 7], True]
    nowhere = "from bottomk_kernels.core import cache; assert not cache._folders().written"
    assert run(READ_ONLY + SMALL + nowhere, NUMBA_CACHE_DIR=tmp_path) == [[8, 7], False]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "check"),
    [
        ("del numba.core.codegen.JITCodeLibrary", NO_PIPELINE),
        (
            "del numba.core.compiler.CompileResult._reduce",
            "assert 'cannot be cached with numba' in log.getvalue()",
        ),
        ("del numba.core.compiler.CompileResult._rebuild", "assert lookup.deal.stats.cache_misses"),
        (
            "del numba.core.cpu.CPUTargetOptions.__base__._nrt",
            "assert '_nrt' not in lookup.deal.targetoptions",
        ),
    ],
)
def test_a_kernel_runs_when_a_private_part_of_numba_has_gone(tmp_path, change, check):
    for _ in range(2):
        report = run(f"import numba\n{change}\n{SMALL}{check}", NUMBA_CACHE_DIR=tmp_path)
        assert report[0] == [8, 7]


def test_the_python_api_loads_no_kafka_client():
    program = (
        "import json, sys; from bottomk import *; overlap(Sketch(), Sketch());"
        "print(json.dumps(list(sys.modules)))"
    )
    modules = run(program)
    assert "bottomk.sketch.overlap" in modules
    assert [name for name in modules if "kafka" in name] == []


def test_python_runs_while_a_kernel_does():
    keys, tables = frozen(np.arange(2**22, dtype=np.uint64)), hasher_for(0).tables

    def seen_half_done():
        out = np.zeros(keys.size, np.uint64)
        arguments = (tables, keys, buffers.NO_LIMIT, out)
        worker = threading.Thread(target=tabulation.hash_under, args=arguments)
        worker.start()
        seen = False
        while worker.is_alive():
            seen |= bool(out[0]) and not out[-1]
        return seen

    # With the GIL held no try can succeed; without it the scheduler may still spoil a few.
    assert any(seen_half_done() for _ in range(100))


@pytest.mark.parametrize(
    "kernel",
    [
        ingest.add_keys,
        buffers.add_hashes,
        buffers.trim,
        buffers.lower_limits,
        buffers.export,
        selection.select,
        text.text_keys,
        text.viewed_keys,
        polynomial.composite_keys,
        top_byte.keep_candidates,
    ],
    ids=lambda kernel: kernel.__name__,
)
def test_the_other_kernels_are_compiled_the_same_way(kernel):
    assert kernel.targetoptions["nogil"]
