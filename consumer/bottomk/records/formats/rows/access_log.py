"""The common and combined log formats of Apache, nginx and other web servers.

ip ident user [time] "method path protocol" status bytes "referer" "agent"
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from bottomk.records.batch import Records
from bottomk.records.formats.rows.columns import (
    Cell,
    SeveralRows,
    cell_of,
    decode_rows,
    lines_of,
    wanted_columns,
)
from bottomk.records.paths import FieldPath

FIELDS = ("ip", "user", "time", "method", "path", "status", "bytes", "referer", "agent")

# Every repeat is possessive, so a match takes linear time.
_QUOTED = rb'(?:[^"\\]++|\\.)*+'
_LINE = re.compile(
    # A user may have spaces only behind the usual ident. Otherwise a line with one more column
    # in front, such as a virtual host, would give that column as its address.
    rb"(?P<ip>[^\s,]++) (?:- (?!- [^\[])(?P<spaced_user>[^\[\n]++)|\S++ (?P<user>\S++) )"
    rb'\[(?P<time>[^\]]++)\] "(?P<request>%s)" (?P<status>[0-9]{3}|-) (?P<bytes>[0-9]++|-)'
    rb'(?: "(?P<referer>%s)" "(?P<agent>%s)"(?: .*+)?| [^"].*+)?' % (_QUOTED, _QUOTED, _QUOTED)
)
_METHOD = re.compile(rb"[A-Z_-]+")
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')


def is_access_log(line: bytes) -> bool:
    return _LINE.fullmatch(line.strip()) is not None


def decode_access_log(values: Sequence[bytes], fields: Sequence[FieldPath]) -> Records:
    return decode_rows(values, fields, FIELDS, partial(_read_line, check_fields(fields)))


def check_fields(fields: Sequence[FieldPath]) -> list[str]:
    """Returns the log's own fields that these need."""
    return wanted_columns(fields, FIELDS, "an access log")


def _read_line(names: list[str], value: bytes) -> dict[str, Cell] | None:
    if b"\n" in (value := value.strip()):
        raise SeveralRows(list(filter(bytes.strip, lines_of(value))))
    if not value:
        return None
    if not (match := _LINE.fullmatch(value)):
        raise ValueError("not a line of an access log in the common or the combined format")
    return {name: _cell(_raw_cell(match, name)) for name in names}


def _raw_cell(match: re.Match[bytes], name: str) -> bytes | None:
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


def _cell(raw: bytes | None) -> Cell:
    # Apache writes an empty user as two quotes.
    if raw is None or raw in (b"-", b'""'):
        return None
    if b"\\" in raw:
        # Escapes that are not UTF-8 stay as they are written.
        with suppress(UnicodeDecodeError):
            return _ESCAPE.sub(lambda m: m[2] or bytes([int(m[1], 16)]), raw).decode()
    return cell_of(raw)
