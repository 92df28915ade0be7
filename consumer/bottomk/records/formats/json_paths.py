"""Follows paths through JSON with the kernels, and flags the records that they cannot read."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bottomk.records.batch import Column, Elements
from bottomk.records.fields.paths import EACH, WHOLE, index_of, splits
from bottomk.records.payloads import PADDING
from bottomk.sketch.texts import Texts
from bottomk_kernels import json_arrays, json_scan
from bottomk_kernels.jit import Bytes, Flags, Rows

# None is the path of the value itself.
Paths = tuple[str | None, ...]
Found = tuple[dict[str | None, Column], Flags]


class _Branch(NamedTuple):
    """Paths that go on, by one index, EACH or WHOLE, from the JSON in a raw column."""

    raw_column: int
    step: str


class _Tree(NamedTuple):
    nodes: Rows
    names: Bytes
    width: int
    columns: dict[str | None, int]
    # For each branch, what is left of each of its paths after the step.
    branches: dict[_Branch, dict[str | None, str | None]]


def scan_paths(values: Texts, paths: Paths, validated: bool = False) -> Found:
    """A column for each path, and the unusual rows, in which the columns mean nothing."""
    tree = _path_tree(paths)
    if tree is None:
        return dict.fromkeys(paths, Column(Texts.empty(values.size))), values.present
    starts, ends = np.zeros((2, tree.width, values.size), np.int64)
    unusual = np.empty(values.size, np.bool_)
    json_scan.scan(*values, tree.nodes, tree.names, validated, starts, ends, unusual)
    texts = [Texts(values.data, *bounds) for bounds in zip(starts, ends, strict=True)]
    columns = {path: Column(texts[at]) for path, at in tree.columns.items()}
    for (at, step), rests in tree.branches.items():
        inner, doubtful = _scan_branch(texts[at], step, tuple(dict.fromkeys(rests.values())))
        columns |= {path: inner[rest] for path, rest in rests.items()}
        unusual |= doubtful
    return columns, unusual


def _scan_branch(values: Texts, step: str, paths: Paths) -> Found:
    if step == WHOLE:
        return dict.fromkeys(paths, Column(Texts.empty(values.size))), values.present
    unusual = np.zeros(values.size, np.bool_)
    if step != EACH:
        starts, ends = np.zeros((2, values.size), np.int64)
        json_arrays.pick_element(*values, index_of(step) or 0, starts, ends, unusual)
        columns, doubtful = scan_paths(Texts(values.data, starts, ends), paths, validated=True)
        return columns, unusual | doubtful
    sizes = np.zeros(values.size, np.int64)
    # The first pass only counts, so that the second has room for every element.
    for _ in range(2):
        starts, ends = np.empty((2, sizes.sum()), np.int64)
        json_arrays.find_elements(*values, sizes, starts, ends, unusual)
    columns, doubtful = scan_paths(Texts(values.data, starts, ends), paths, validated=True)
    unusual[np.searchsorted(np.cumsum(sizes), np.flatnonzero(doubtful), "right")] = True
    empty = Texts.empty(values.size)
    return {path: Column(empty, elements=Elements(sizes, columns[path])) for path in paths}, unusual


@lru_cache(maxsize=256)
def _path_tree(paths: Paths) -> _Tree | None:
    """The scanner's tree of wanted names, or None if it would be too large."""
    places: dict[tuple[str, ...], int] = {(): json_scan.NO_COLUMN}
    raw_columns: dict[tuple[str, ...], int] = {}
    columns: dict[str | None, int] = {}
    branches: dict[_Branch, dict[str | None, str | None]] = {}
    for path in paths:
        place: tuple[str, ...] = ()
        rest = path
        while rest is not None:
            (step, rest), *longer = splits(rest)
            if step in (EACH, WHOLE) or index_of(step) is not None:
                at = raw_columns.setdefault(place, len(columns) + len(raw_columns))
                branches.setdefault(_Branch(at, step), {})[path] = rest
                break
            # A name with dots or brackets in it can match several steps at once.
            for name, _ in longer:
                if EACH not in name and WHOLE not in name:
                    places[*place, name] = json_scan.ALWAYS_UNUSUAL
            place = (*place, step)
            places.setdefault(place, json_scan.NO_COLUMN)
            if len(places) > json_scan.MAX_NODES:
                return None
        else:
            places[place] = columns[path] = len(columns) + len(raw_columns)
    return _Tree(*_nodes(places, raw_columns), len(columns) + len(raw_columns), columns, branches)


def _nodes(
    columns: dict[tuple[str, ...], int], raw_columns: dict[tuple[str, ...], int]
) -> tuple[Rows, Bytes]:
    numbers = {place: number for number, place in enumerate(columns)}
    nodes = np.full(len(columns), -1, json_scan.NODE)
    nodes["column"] = list(columns.values())
    nodes["raw_column"] = [raw_columns.get(place, json_scan.NO_COLUMN) for place in columns]
    names = b""
    for place, number in list(numbers.items())[1:]:
        node, parent = nodes[number], numbers[place[:-1]]
        name = place[-1].encode(errors="surrogatepass")
        node["parent"], node["sibling"] = parent, nodes[parent]["first_child"]
        node["start"], node["length"] = len(names), len(name)
        nodes[parent]["first_child"] = number
        names += name
    return nodes, np.frombuffer(names + PADDING, np.uint8)
