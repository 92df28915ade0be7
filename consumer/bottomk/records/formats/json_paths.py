"""Follows field paths through JSON with the kernels, and flags the records that they cannot read.

The wanted paths become a tree of names, which one pass over each record fills in. Where a path goes
into an array, the array's elements are found and scanned in the same way.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bottomk.records.batch import Arrays, Column, Elements, groups_of, split_spans
from bottomk.records.paths import EACH, ROOT, WHOLE, FieldPath, Index, Mark, Pick
from bottomk.records.payloads import PADDING
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Bytes, Flags, Ints, Rows, frozen
from bottomk_kernels.parsing import json_arrays, json_scan, json_values

Found = tuple[dict[FieldPath, Column], Flags]
Paths = tuple[FieldPath, ...]
# What is left of each of some paths, from a place on them.
Rests = dict[FieldPath, FieldPath]
# The names that lead to a node.
_Place = tuple[str, ...]

# A record with more values than this is always scanned in full.
_LAYOUT_STEPS = 256
# So many ordinary records stay in the first-level cache.
_BLOCK_RECORDS = 64


class Branch(NamedTuple):
    """Paths that go on, by one index or mark, from the JSON in a raw column."""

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
def _path_tree(paths: Paths) -> Tree | None:
    """None if the tree would be too large."""
    roles: dict[_Place, int] = {(): json_scan.PASSED}
    numbers: dict[_Place, int] = {}
    raw_numbers: dict[_Place, int] = {}
    columns: dict[FieldPath, int] = {}
    through: dict[int, Rests | None] = {}
    branches: dict[Branch, Rests] = {}

    def column_of(place: _Place, known: dict[_Place, int]) -> int:
        return known.setdefault(place, len(numbers) + len(raw_numbers))

    for path in (path for path in paths if not path.parents):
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


def scan_paths(values: Texts, paths: Paths, is_part: bool = False) -> Found:
    """A column for each path, and the unusual rows, in which the columns mean nothing."""
    tree = _path_tree(paths)
    if tree is None:
        return dict.fromkeys(paths, Column(Texts.empty(values.size))), values.present
    found = np.zeros((tree.width, 3, values.size), np.int64)
    unusual, layout = np.empty(values.size, np.bool_), np.empty(_LAYOUT_STEPS, json_scan.STEP)
    cursors = np.empty(_BLOCK_RECORDS, json_scan.CURSOR)
    json_scan.scan(*values, tree.nodes, tree.names, is_part, layout, cursors, found, unusual)

    arrays: dict[FieldPath, Arrays] = {}
    for at, rests in tree.through.items():
        starts, ends, kinds = found[at]
        if not kinds.any():
            continue
        if (rows := np.flatnonzero(kinds == json_values.ARRAY)).size:
            own, doubtful = _scan_arrays(Texts(values.data, starts[rows], ends[rows]), rests)
            unusual[rows[doubtful]], ends[rows] = True, starts[rows]
            for path, (sizes, items) in own.items():
                if path in arrays:
                    # Records differ in where on the path they have an array, which is rare.
                    unusual[rows] = True
                arrays.setdefault(path, Arrays(rows, sizes, items))
    columns = {
        path: Column(_unescaped(Texts(values.data, *found[at, :2]), found[at, 2]), arrays.get(path))
        for path, at in tree.columns.items()
    }
    for (at, step), rests in tree.branches.items():
        texts = Texts(values.data, *found[at, :2])
        inner, doubtful = _scan_branch(texts, step, tuple(dict.fromkeys(rests.values())))
        columns |= {path: inner[rest] for path, rest in rests.items()}
        unusual |= doubtful
    return {path: columns.get(path) or Column(Texts.empty(values.size)) for path in paths}, unusual


def _unescaped(texts: Texts, kinds: Ints) -> Texts:
    if not kinds.any() or json_values.ESCAPED not in kinds:
        return texts
    data = np.empty(texts.lengths.sum(), np.uint8)
    json_values.unescape(*texts, data)
    return texts._replace(data=frozen(data))


def _elements(values: Texts, wanted: int, unusual: Flags) -> tuple[Ints, Texts]:
    """How many elements each array has, and the elements. Flags the values that it cannot split."""
    kinds = np.empty(values.size, np.int64)
    sizes, texts = split_spans(values, partial(json_arrays.find_elements, *values, wanted, kinds))
    unusual |= kinds == json_values.UNUSUAL
    return sizes, _unescaped(texts, kinds)


def _flag_owners(unusual: Flags, sizes: Ints, doubtful: Flags) -> None:
    unusual[groups_of(np.flatnonzero(doubtful), sizes)] = True


def _scan_arrays(
    values: Texts, rests: Rests | None
) -> tuple[dict[FieldPath, tuple[Ints, Texts]], Flags]:
    """For each path that ends at these arrays or goes on in their objects: the sizes and items."""
    unusual, found = np.full(values.size, rests is None), {}
    if rests is None:
        return {}, unusual
    if set(rests.values()) == {ROOT}:
        return dict.fromkeys(rests, _elements(values, json_arrays.SCALARS, unusual)), unusual
    sizes, elements = _elements(values, json_arrays.ELEMENTS, unusual)
    columns, doubtful = scan_paths(elements, tuple(dict.fromkeys(rests.values())), is_part=True)
    for path, rest in rests.items():
        if nested := columns[rest].arrays:
            doubtful[nested.rows] = True
        items = Arrays(np.arange(values.size), sizes, columns[rest].texts)
        if rest:
            items = items.keeping(values.data[elements.starts] == ord("{"))
        found[path] = items.sizes, items.item_texts
    _flag_owners(unusual, sizes, doubtful)
    return found, unusual


def _scan_branch(values: Texts, step: Index | Mark, paths: Paths) -> Found:
    if step is WHOLE:
        return dict.fromkeys(paths, Column(Texts.empty(values.size))), values.present
    unusual = np.zeros(values.size, np.bool_)
    if step is EACH:
        sizes, elements = _elements(values, json_arrays.NOT_NULL, unusual)
        columns, doubtful = scan_paths(elements, paths, is_part=True)
        _flag_owners(unusual, sizes, doubtful)
        empty = Texts.empty(values.size)
        return {at: Column(empty, elements=Elements(sizes, columns[at])) for at in paths}, unusual
    starts, ends = np.zeros((2, values.size), np.int64)
    if isinstance(step, Index):
        sizes, elements = _elements(values, json_arrays.ELEMENTS, unusual)
        places = step.at + sizes * (step.at < 0)
        rows = np.flatnonzero((places >= 0) & (places < sizes))
        _, starts[rows], ends[rows] = elements.take((np.cumsum(sizes) - sizes + places)[rows])
    else:
        assert isinstance(step, Pick), step
        sizes, elements = _elements(values, json_arrays.NOT_NULL, unusual)
        names, doubtful = scan_paths(elements, (step.name,), is_part=True)
        _flag_owners(unusual, sizes, doubtful)
        hits = np.flatnonzero(names[step.name].texts.equal_to(step.text))
        rows, firsts = np.unique(groups_of(hits, sizes), return_index=True)
        _, starts[rows], ends[rows] = elements.take(hits[firsts])
    columns, doubtful = scan_paths(Texts(values.data, starts, ends), paths, is_part=True)
    return columns, unusual | doubtful
