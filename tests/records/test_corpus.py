"""A key keeps its hash: every format gives the sketches that release 2 gave."""

import json
from pathlib import Path

import pytest

from tests.support.corpus import CASES

RELEASE_2 = json.loads((Path(__file__).parents[1] / "fixtures" / "corpus-v2.json").read_text())


@pytest.mark.parametrize("name", RELEASE_2)
def test_the_sketches_are_those_of_release_2(name, tmp_path):
    # A difference is at the place of its question in the corpus's FLAT, NESTED, LOGGED or PLAIN.
    assert CASES[name](tmp_path).split() == RELEASE_2[name].split()
