"""Follows paths through JSON with the kernels, and flags the records that they cannot read."""

from functools import partial

import numpy as np

from bottomk.records.batch import Arrays, Column, Elements, split_spans
from bottomk.records.formats.json_tree import Paths, Rests, path_tree
from bottomk.records.paths import ROOT, WHOLE, FieldPath, Index, Mark
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, frozen
from bottomk_kernels.parsing import json_arrays, json_scan, json_values

Found = tuple[dict[FieldPath, Column], Flags]

# A record with more values than this is always scanned in full.
_LAYOUT_STEPS = 256


def scan_paths(values: Texts, paths: Paths, validated: bool = False) -> Found:
    """A column for each path, and the unusual rows, in which the columns mean nothing."""
    tree = path_tree(paths)
    if tree is None:
        return dict.fromkeys(paths, Column(Texts.empty(values.size))), values.present
    found = np.zeros((tree.width, 3, values.size), np.int64)
    unusual, layout = np.empty(values.size, np.bool_), np.empty(_LAYOUT_STEPS, json_scan.STEP)
    json_scan.scan(*values, tree.nodes, tree.names, validated, layout, found, unusual)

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
    return columns, unusual


def _unescaped(texts: Texts, kinds: Ints) -> Texts:
    if not kinds.any() or json_values.ESCAPED not in kinds:
        return texts
    data = np.empty(texts.lengths.sum(), np.uint8)
    json_values.unescape(*texts, data)
    return texts._replace(data=frozen(data))


def _elements(values: Texts, with_nulls: bool, unusual: Flags) -> tuple[Ints, Texts]:
    return split_spans(values, partial(json_arrays.find_elements, *values, with_nulls, unusual))


def _flag_owners(unusual: Flags, sizes: Ints, doubtful: Flags) -> None:
    unusual[np.searchsorted(np.cumsum(sizes), np.flatnonzero(doubtful), "right")] = True


def _scan_arrays(
    values: Texts, rests: Rests | None
) -> tuple[dict[FieldPath, tuple[Ints, Texts]], Flags]:
    """For each path that ends at these arrays or goes on in their objects: the sizes and items."""
    unusual, found = np.full(values.size, rests is None), {}
    if rests is None:
        return {}, unusual
    if set(rests.values()) == {ROOT}:
        kinds = np.empty(values.size, np.int64)
        sizes, texts = split_spans(values, partial(json_values.scalar_items, *values, kinds))
        return dict.fromkeys(rests, (sizes, _unescaped(texts, kinds))), kinds == json_values.UNUSUAL
    sizes, elements = _elements(values, True, unusual)
    columns, doubtful = scan_paths(elements, tuple(dict.fromkeys(rests.values())), validated=True)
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
    if isinstance(step, Index):
        starts, ends = np.zeros((2, values.size), np.int64)
        json_arrays.pick_element(*values, step.at, starts, ends, unusual)
        columns, doubtful = scan_paths(Texts(values.data, starts, ends), paths, validated=True)
        return columns, unusual | doubtful
    sizes, elements = _elements(values, False, unusual)
    columns, doubtful = scan_paths(elements, paths, validated=True)
    _flag_owners(unusual, sizes, doubtful)
    empty = Texts.empty(values.size)
    return {path: Column(empty, elements=Elements(sizes, columns[path])) for path in paths}, unusual
