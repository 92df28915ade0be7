import pytest

from tests.support.registry import Registry


@pytest.fixture(scope="module")
def registry():
    with Registry() as running:
        yield running
