"""The options that say where cells are kept: in how much memory, and in which folder."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.declaring import option, together

if TYPE_CHECKING:
    from bottomk.counting.cells.storage import Storage

_SIZE = re.compile(r"([0-9]{1,13}(?:\.[0-9]{1,6})?) ?(?:([kmgt])(i?))?b?", re.IGNORECASE)
_LEAST_BYTES = 1_000_000


class Size(click.ParamType):  # type: ignore[type-arg]
    name = "size"

    def convert(self, value: Any, parameter: Any, ctx: click.Context | None) -> int:
        if not (match := _SIZE.fullmatch(str(value).strip())):
            self.fail(f"{value!r} is not a size; write one like 200MB, 1.5GB or 512MiB")
        power = " kmgt".index((match[2] or " ").lower())
        size = round(float(match[1]) * (1024 if match[3] else 1000) ** power)
        if size < _LEAST_BYTES:
            self.fail(f"{value} is less than 1MB; give a unit, as in 200MB")
        return int(size)


memory_option = option(
    "--memory",
    type=Size(),
    default="1GB",
    show_default=True,
    metavar="SIZE",
    help="What cells may take in memory. The rest goes to disk.",
)
storage_options = together(
    memory_option,
    option(
        "--state-dir",
        type=click.Path(file_okay=False, readable=False, path_type=Path),
        metavar="PATH",
        help="Keep the cells here between runs, so that a start reads only what is new.",
    ),
)


def storage_from(given: Mapping[str, Any]) -> "Storage":
    from bottomk.counting.cells.storage import Storage

    return Storage(given["memory"], given.get("state_dir"))
