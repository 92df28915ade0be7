"""The common and combined log formats of Apache, nginx and other web servers.

[vhost] ip[, proxies] ident user [time] "request" status bytes "referer" "agent"

A kernel reads the usual lines, and the pattern here the rest.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bottomk.records.batch import Column, Records
from bottomk.records.fields.documents import inside
from bottomk.records.formats.fallback import Part, joined_records
from bottomk.records.formats.rows.columns import find_places, table_records
from bottomk.records.paths import FieldPath
from bottomk.records.payloads import Payloads
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD
from bottomk_kernels.parsing import log_scan

FIELDS = log_scan.CELLS

# Every repeat is possessive, so a match takes linear time.
_QUOTED = rb'(?:[^"\\]++|\\.)*+'
_LINE = re.compile(
    # A virtual host needs the usual ident behind the address. With no port it must not be an
    # address itself, since that may as well be a client in front of its proxy.
    rb"(?:(?![0-9.]++ )(?P<vhost>[\w.*-]++|\[[\w:.]++\])(?::[0-9]++)?+ "
    rb'(?=[^\s,"]++(?:, ?+[^\s,"]++)*+ - ))??'
    rb'(?P<ip>[^\s,]++)(?:, ?+[^\s,"]++)*+ '
    # A user may have spaces only behind the usual ident, or any column in front would pass.
    rb"(?:- (?!- [^\[])(?P<spaced_user>[^\[\n]++)|\S++ (?P<user>\S++) )"
    rb'\[(?P<time>[^\]]++)\] "(?P<request>%s)" (?P<status>[0-9]{3}|-) (?P<bytes>[0-9]++|-)'
    rb'(?: "(?P<referer>%s)" "(?P<agent>%s)"(?: .*+)?| [^"].*+)?' % (_QUOTED, _QUOTED, _QUOTED)
)
_METHOD = re.compile(rb"[A-Z_-]+")
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')
_NO_LINE = "not a line of an access log in the common or the combined format"


def is_access_log(line: bytes) -> bool:
    return _LINE.fullmatch(line.strip()) is not None


def unescaped(cell: bytes) -> bytes:
    """A log's cell without its backslash escapes. Those that are not UTF-8 stay as they are."""
    if b"\\" in cell:
        plain = _ESCAPE.sub(lambda escape: escape[2] or bytes([int(escape[1], 16)]), cell)
        with suppress(UnicodeDecodeError):
            return plain.decode().encode()
    return cell


class AccessLog:
    def __init__(self, fields: Sequence[FieldPath], optional: Collection[str] = ()) -> None:
        self._places = find_places(fields, FIELDS, optional, "an access log")

    def decode_values(self, values: Texts, lines: int) -> Records:
        """A row for each line that is not blank, and one for a value that has none."""
        if values.ends.max(initial=0) + READ_AHEAD > values.data.size:
            values = Payloads.copied(values).texts
        wanted = sorted({at for at, _ in self._places.values()})
        places, found = np.zeros((3, lines), np.int64), np.zeros((len(wanted), 2, lines), np.int64)
        cells, unsure = np.empty((2, len(FIELDS)), np.int64), np.zeros(lines, np.bool_)
        size = log_scan.scan(*values, np.array(wanted, np.int64), cells, places, found, unsure)
        columns = {
            field: inside(Column(Texts(values.data, *found[wanted.index(at), :, :size])), rest)
            for field, (at, rest) in self._places.items()
        }
        texts = Texts(values.data, *places[:2, :size])
        scanned = Part.of_all(columns, unsure[:size])
        records = joined_records(
            texts, [scanned], lambda rows: self.parse_lines(texts.take(rows).tolist())
        )
        records.record_rows = places[2, :size]
        return records

    def decode_lines(self, lines: Texts) -> Records:
        """The same result as `parse_lines`. No line may hold a line feed."""
        return replace(self.decode_values(lines, lines.size), record_rows=None)

    def parse_lines(self, lines: list[bytes]) -> Records:
        columns: dict[int, list[bytes]] = {at: [] for at, _ in self._places.values()}
        wanted, rejected = [(FIELDS[at], cells.append) for at, cells in columns.items()], {}
        for row, line in enumerate(map(bytes.strip, lines)):
            if not (match := _LINE.fullmatch(line)) and line:
                rejected[row] = _NO_LINE
            for name, append in wanted:
                cell = match and _cell(match, name)
                # Apache writes an empty user as two quotes.
                append(unescaped(cell) if cell and cell not in (b"-", b'""') else b"")
        cells = {at: Payloads.of(column).texts for at, column in columns.items()}
        records = table_records(len(lines), cells, self._places, FIELDS)
        records.rejected |= rejected
        return records


def _cell(match: re.Match[bytes], name: str) -> bytes | None:
    if name == "user":
        return match["user"] or match["spaced_user"].strip()
    if name not in ("method", "path"):
        return match[name]
    # A client may send anything, such as a TLS handshake, in place of a request.
    method, _, target = match["request"].partition(b" ")
    if not (target and _METHOD.fullmatch(method)):
        return None
    path, _, protocol = target.rpartition(b" ")
    return method if name == "method" else path if protocol.startswith(b"HTTP/") else target
