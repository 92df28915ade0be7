"""The options that say how results are printed, shared by `count` and `query`."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together
from bottomk.cli.options.tables import is_flag
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.cli.display.printing import Printing

printing_options = together(
    option("--json", "as_json", is_flag=True, help="Print output records, one to a line."),
    option("--csv", "as_csv", is_flag=True, help="Print CSV that is safe in a spreadsheet."),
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

    forms = [form for form in ("json", "csv") if given[f"as_{form}"]]
    # A flag outranks a variable and the settings file.
    chosen: list[Any] = [form for form in forms if is_flag(f"as_{form}")] or forms or ["table"]
    if len(chosen) > 1:
        raise ConfigError("give --json or --csv, not both")
    return Printing(chosen[0], given["sort"] or bool(given["top"]), given["top"])


def print_as_asked(records: Iterable[Mapping[str, Any]], given: Mapping[str, Any]) -> None:
    from bottomk.cli.display.printing import print_records

    print_records(records, printing_from(given))
