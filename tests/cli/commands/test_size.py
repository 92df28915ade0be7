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
