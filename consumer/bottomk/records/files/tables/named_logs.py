"""Logs that name their own columns in lines that begin with `#`: Zeek's, and the W3C's.

The W3C's extended format is that of IIS, CloudFront and Exchange, among others.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from bottomk.records.files.chunk import FileOptions
from bottomk.records.files.lines import first_lines
from bottomk.records.formats.rows.access_log import unescaped
from bottomk.records.formats.rows.columns import cell_value
from bottomk.records.formats.rows.csv_format import Dialect, Layout
from bottomk_kernels.parsing.csv_scan import NEVER

# Exchange puts an ordinary header first.
_START = re.compile(rb"(?:[^#\n][^\n]*+\n)?(?:(?:#[^\n]*+)?\n)*?#(?:Fields:|fields[^\w:\n])")
_DIRECTIVES = re.compile(rb"^((?:#[^\n]*+\n)++)", re.MULTILINE)
_DIRECTIVE = re.compile(r"^#(\w+:?)(.*)", re.MULTILINE)
_ZEEK_LISTS, _SAMPLE_BYTES = ("set[", "vector[", "table["), 1 << 16


def names_its_columns(head: bytes) -> bool:
    return _START.match(head[:_SAMPLE_BYTES]) is not None


def sections(blocks: Iterable[tuple[bytes, int]]) -> Iterator[tuple[bytes, bytes, int]]:
    """Each run of directives, the rows after it, and their first line. Either may be empty."""
    for block, line in blocks:
        has_directives = block.startswith(b"#") or b"\n#" in block
        parts = [b"", *(_DIRECTIVES.split(block) if has_directives else [block])]
        for directives, rows in zip(parts[::2], parts[1::2], strict=True):
            line += directives.count(b"\n")
            yield directives, rows, line
            line += rows.count(b"\n")


class Directives(dict[str, str]):
    """What follows each directive's name, as last given. A W3C name ends in a colon."""

    def read(self, lines: bytes) -> None:
        self.update(_DIRECTIVE.findall(lines.decode(errors="replace")))

    def _zeek(self, name: str, default: str) -> str:
        return unescaped(self.get(name, f" {default}")[1:].encode()).decode()

    def layout(self, options: FileOptions, rows: bytes) -> Layout:
        if "fields" in self:
            delimiter, quote = self["fields"][:1] or "\t", ""
            names = self["fields"][1:].split(delimiter)
        else:
            names = re.split(r"[\s,]+", self["Fields:"].strip())
            sample = first_lines(rows)
            is_tabbed = 2 * sum(b"\t" in row for row in sample) >= len(sample)
            delimiter = "," if "," in self["Fields:"] else "\t" if is_tabbed else " "
            # IIS and CloudFront replace a cell's spaces, and leave its quotes as they come.
            is_iis = "Internet Information" in self.get("Software:", "")
            quote = "" if is_iis or is_tabbed else options.quote
        dialect = Dialect(options.delimiter or delimiter, quote, NEVER)
        return Layout(dialect, options.columns or names, names, named_by="#fields names")

    def parsed(self, column: int, cells: list[bytes]) -> list[Any]:
        """A dash is no value. Zeek escapes bytes, and has columns of lists."""
        if "fields" not in self:
            return [None if cell == b"-" else cell_value(cell) for cell in cells]
        nulls = (
            self._zeek("unset_field", "-").encode(),
            self._zeek("empty_field", "(empty)").encode(),
        )

        def value(cell: bytes) -> Any:
            return None if cell in nulls else cell_value(unescaped(cell))

        types = self.get("types", "")[1:].split(self["fields"][:1] or "\t")
        if not "".join(types[column : column + 1]).startswith(_ZEEK_LISTS):
            return list(map(value, cells))
        between = self._zeek("set_separator", ",").encode() or b","
        return [value(cell) and list(map(value, cell.split(between))) for cell in cells]
