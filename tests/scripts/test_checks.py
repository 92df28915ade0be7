"""The checks of bounds can fail."""

import pytest

from bottomk_kernels.core.cache import name_of
from bottomk_kernels.sketching import ingest
from scripts.checks import ROOT, CheckFailed
from scripts.checks.array_bounds import all_kernels, unreached
from scripts.checks.lower_bounds import TESTS, lower_bounds

PROJECT = """
[project]
dependencies = ["a>=1.9,<2", "b.c>=2; python_version < '3.14'"]
optional-dependencies = { extra = ["a[more]>=1.9,<2", "bottomk[other]"], test = ["d>=4"] }
"""


def test_a_kernel_is_reached_only_if_it_or_a_caller_was_compiled(tmp_path):
    kernels = all_kernels()
    assert len(unreached(kernels, tmp_path)) == len(kernels)
    (tmp_path / f"{name_of(ingest.add_keys.py_func)}-0-0.nbc").touch()
    missed = unreached(kernels, tmp_path)
    assert "parsing.json_scan.scan" in missed
    assert not {"sketching.ingest.add_keys", "sketching.buffers.insert"} & set(missed)


def test_each_dependency_of_the_product_is_pinned_to_its_lower_bound():
    assert lower_bounds(PROJECT) == ["a==1.9", "b.c==2"]
    with pytest.raises(CheckFailed, match="has no lower bound"):
        lower_bounds(PROJECT.replace("a>=1.9,", "a"))
    assert lower_bounds((ROOT / "pyproject.toml").read_text())
    assert all((ROOT / each).exists() for each in TESTS)
