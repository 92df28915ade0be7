"""The CSV kernel against Python's csv module."""

import csv
import random

import pytest

from bottomk.records.formats.rows.csv_format import Dialect, split_sample
from bottomk_kernels.parsing.csv_scan import ALWAYS, MISFIT, NEVER, TOO_MANY_QUOTES


def reference(text, delimiter, quote, spacing):
    """Each row's line and cells. A row that cannot be read has None, and costs only one line."""
    lines, rows, done = [f"{line}\n" for line in text.split("\n")[:-1]], [], 0
    quoting = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    while done < len(lines):
        reader = csv.reader(
            lines[done:], delimiter=delimiter, skipinitialspace=spacing, strict=True, **quoting
        )
        try:
            rows.append((done, [cell.replace("\r\n", "\n") for cell in next(reader)] or [""]))
            done += reader.line_num
        except csv.Error:
            rows.append((done, None))
            done += 1
    return rows


@pytest.mark.parser
@pytest.mark.parametrize("spacing", [NEVER, ALWAYS])
@pytest.mark.parametrize(("delimiter", "quote"), [(",", '"'), ("§", "'"), ("\t", "")])
def test_any_text_gives_the_rows_of_the_csv_module(delimiter, quote, spacing):
    rng, dialect = random.Random(delimiter), Dialect(delimiter, quote, spacing)
    pieces = [*"ab£ \n\n\r\0", *[delimiter, quote or '"'] * 3, "\r\n"]
    for _ in range(400):
        text = "".join(rng.choices(pieces, k=rng.randrange(16))) + "\n"
        rows, cells = split_sample(text.encode(), dialect)
        found = zip(rows["line"].tolist(), rows["state"], cells, strict=True)
        found = [(line, row if state <= MISFIT else None) for line, state, row in found]
        assert found == reference(text, *dialect), text


@pytest.mark.parser
def test_stray_quotes_are_not_read_again_without_end():
    rows, _ = split_sample(b'x","\n' * 10_000, Dialect())
    assert rows.size < 100
    assert rows["state"][-1] == TOO_MANY_QUOTES
