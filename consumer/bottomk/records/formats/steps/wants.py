"""Follows the wanted paths down a schema, as `fields.documents` follows them down a document."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from bottomk.records.paths import EACH, ROOT, FieldPath, Index


class Unsupported(Exception):
    """Steps cannot give what is wanted here, so a record that gets here is left to the library."""


class Want(NamedTuple):
    """What a column wants of the value at some place in a schema."""

    column: int
    # What is left of the path, up to any EACH.
    path: FieldPath
    # Whether EACH follows the path, and what follows that.
    has_each: bool = False
    after_each: FieldPath = ROOT
    # Whether the value belongs to an item of an array, and whether to a key of a map.
    in_item: bool = False
    in_map: bool = False
    # Whether the value is itself an item, and whether it then counts even if it is null.
    is_item: bool = False
    keeps_null: bool = False


Wants = Sequence[Want]


def root_wants(fields: Sequence[FieldPath]) -> list[Want]:
    wants = []
    for column, field in enumerate(fields):
        if field.parents:
            continue
        before, mark, after = field.around_mark
        if mark not in (None, EACH) or after.has_marks:
            raise Unsupported
        wants.append(Want(column, before, bool(mark), after))
    return wants


def of_scalar(wants: Wants) -> Wants:
    """Refuses a path that goes on, since a text may hold JSON."""
    if any(want.path or want.has_each for want in wants):
        raise Unsupported
    return wants


def by_field(wants: Wants, names: Container[str]) -> dict[str, list[Want]]:
    """Returns what is wanted of each field of a record that has these names."""
    inner: dict[str, list[Want]] = {}
    for want in wants:
        ways = [(name, rest) for name, rest in _cuts(want) if name in names]
        if len(ways) > 1:
            raise Unsupported
        for name, rest in ways:
            inner.setdefault(name, []).append(want._replace(path=rest, is_item=False))
    return inner


def by_key(wants: Wants) -> dict[str, list[Want]]:
    """Returns what is wanted under each key of a map.

    Only a key that is the whole path is read. A shorter one gets no wants, and must be refused.
    """
    inner: dict[str, list[Want]] = {}
    shorter: dict[str, list[Want]] = {}
    for want in wants:
        *others, (key, _) = _cuts(want)
        if want.has_each or want.in_map or not key:
            raise Unsupported
        inner.setdefault(key, []).append(want._replace(path=ROOT, in_map=True, is_item=False))
        shorter |= {name: [] for name, _ in others}
    return inner | shorter


def of_items(wants: Wants) -> list[Want]:
    """Returns what is wanted of each item of an array."""
    inner = []
    for want in wants:
        path = want.path
        if want.in_item or want.in_map:
            raise Unsupported
        if path and (want.has_each or isinstance(path.first, Index)):
            raise Unsupported
        inner.append(
            Want(
                want.column,
                want.after_each if want.has_each else path,
                in_item=True,
                is_item=True,
                keeps_null=not path and not want.has_each,
            )
        )
    return inner


def _cuts(want: Want) -> tuple[tuple[str, FieldPath], ...]:
    if not want.path:
        # An object is no key, and the library says so.
        raise Unsupported
    return want.path.cuts
