"""The options that say how results are printed, shared by `count` and `query`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together
from bottomk.cli.options.tables import is_flag
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.cli.display.printing import Form, Printing

_FORMS: "tuple[Form, ...]" = ("json", "csv")

form_options = together(
    option("--json", "as_json", is_flag=True, help="Print output records, one to a line."),
    option("--csv", "as_csv", is_flag=True, help="Print CSV that is safe in a spreadsheet."),
)
printing_options = together(
    form_options,
    option("--sort", is_flag=True, help="Put the largest counts first."),
    option(
        "--top",
        type=click.IntRange(1, 2**62),
        metavar="N",
        help="Print only the N largest counts of each counter.",
    ),
)


def printing_from(given: Mapping[str, Any]) -> "Printing":
    """`given` holds a command's parameters, `printing_options` among them."""
    from bottomk.cli.display.printing import Printing
    from bottomk.counting.results.ordering import Order

    return Printing(form_from(given), Order(given["sort"] or bool(given["top"]), given["top"]))


def form_from(given: Mapping[str, Any]) -> "Form":
    forms: list[Form] = [form for form in _FORMS if given[f"as_{form}"]]
    # A flag outranks a variable and the settings file.
    chosen = [form for form in forms if is_flag(f"as_{form}")] or forms
    if len(chosen) > 1:
        raise ConfigError("give --json or --csv, not both")
    return chosen[0] if chosen else "table"
