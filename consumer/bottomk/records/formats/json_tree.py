"""Wanted paths as the tree of names that the JSON scanner follows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bottomk.records.paths import ROOT, FieldPath, Index, Mark
from bottomk.records.payloads import PADDING
from bottomk_kernels.core.jit import Bytes, Rows
from bottomk_kernels.parsing import json_scan

Paths = tuple[FieldPath, ...]
# What is left of each of some paths, from a place on them.
Rests = dict[FieldPath, FieldPath]
# The names that lead to a node.
_Place = tuple[str, ...]


class Branch(NamedTuple):
    """Paths that go on, by one index, EACH or WHOLE, from the JSON in a raw column."""

    raw_column: int
    step: Index | Mark


class Tree(NamedTuple):
    nodes: Rows
    names: Bytes
    width: int
    columns: dict[FieldPath, int]
    # By column, the paths that end in or go through its arrays. None if one has a branch below.
    through: dict[int, Rests | None]
    branches: dict[Branch, Rests]


@lru_cache(maxsize=256)
def path_tree(paths: Paths) -> Tree | None:
    """None if the tree would be too large."""
    roles: dict[_Place, int] = {(): json_scan.PASSED}
    numbers: dict[_Place, int] = {}
    raw_numbers: dict[_Place, int] = {}
    columns: dict[FieldPath, int] = {}
    through: dict[int, Rests | None] = {}
    branches: dict[Branch, Rests] = {}

    def column_of(place: _Place, known: dict[_Place, int]) -> int:
        return known.setdefault(place, len(numbers) + len(raw_numbers))

    for path in paths:
        place: _Place = ()
        rest, passed = path, dict[int, FieldPath]()
        while rest:
            step, after = rest.steps[0], rest.rest
            if not isinstance(step, str):
                branches.setdefault(Branch(column_of(place, raw_numbers), step), {})[path] = after
                through |= dict.fromkeys(passed)
                break
            # A name with dots or brackets in it can match several steps at once.
            for name, _ in rest.cuts[1:]:
                roles[*place, name] = json_scan.ALWAYS_UNUSUAL
            passed[column_of(place, numbers)] = rest
            place, rest = (*place, step), after
            roles.setdefault(place, json_scan.PASSED)
            if len(roles) > json_scan.MAX_NODES:
                return None
        else:
            roles[place] = max(roles[place], json_scan.WANTED)
            columns[path] = column_of(place, numbers)
            for at, left in (passed | {columns[path]: ROOT}).items():
                if (rests := through.setdefault(at, {})) is not None:
                    rests[path] = left
    nodes, names = _nodes(roles)
    nodes["column"] = [numbers.get(place, json_scan.NO_COLUMN) for place in roles]
    nodes["raw_column"] = [raw_numbers.get(place, json_scan.NO_COLUMN) for place in roles]
    return Tree(nodes, names, len(numbers) + len(raw_numbers), columns, through, branches)


def _nodes(roles: dict[_Place, int]) -> tuple[Rows, Bytes]:
    numbers = {place: number for number, place in enumerate(roles)}
    nodes = np.full(len(roles), -1, json_scan.NODE)
    nodes["role"] = list(roles.values())
    names = b""
    for place, number in list(numbers.items())[1:]:
        node, parent = nodes[number], numbers[place[:-1]]
        name = place[-1].encode(errors="surrogatepass")
        node["parent"], node["sibling"] = parent, nodes[parent]["first_child"]
        node["start"], node["length"] = len(names), len(name)
        nodes[parent]["first_child"] = number
        names += name
    return nodes, np.frombuffer(names + PADDING, np.uint8)
