import pytest

from bottomk import Sketch
from tests.support.file_commands import invoke


def test_the_default_size_beside_the_papers():
    text = invoke("size").stdout
    assert f"k = {Sketch().k:,} (bottom-k" in text
    assert "k = 317,900" in text


def test_the_error_of_a_given_k():
    assert "within 5%" in invoke("size", "--k", Sketch(epsilon=0.05).k).stdout


@pytest.mark.parametrize(
    "options", [["--epsilon", 0], ["--delta", 1], ["--k", 1], ["--k", 9, "--epsilon", 0.1]]
)
def test_an_impossible_size(options):
    result = invoke("size", *options)
    assert (result.exit_code, options[0][2:] in result.stderr) == (2, True)


def test_the_memory_and_disk_of_a_counter():
    text = invoke(
        "size", "--groups", 50, "--window", "1d", "--retain", "400d", "--memory", "200MB"
    ).stdout
    assert ("20,050 cells" in text, "up to 600.0 MB" in text, "10.6 GB" in text) == (True,) * 3


def test_a_hopping_window_keeps_its_span_and_small_cells_need_no_disk():
    text = invoke("size", "--window", "1h", "--hop", "1m", "--keys", 10).stdout
    assert ("96 cells" in text, "the cells fit in --memory" in text) == (True, True)


@pytest.mark.parametrize("memory", ["200", "1 gigabyte", "-1GB"])
def test_memory_needs_a_unit_that_is_known(memory):
    result = invoke("size", "--memory", memory)
    assert (result.exit_code, "200MB" in result.stderr) == (2, True)
