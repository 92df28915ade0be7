"""The answer to `sets`: the size of a set expression, or its share of another."""

from collections.abc import Mapping

from bottomk.counting.query.asking import Answer, Asking
from bottomk.counting.query.formula import Formula, parse_formula
from bottomk.counting.query.questions import Sets
from bottomk.counting.query.series import Point, Steps
from bottomk.counting.query.terms import terms_of_set
from bottomk.counting.results.records import VERSION, Output, estimate_fields, size_fields
from bottomk.errors import ConfigError
from bottomk.sketch.intervals import Estimate
from bottomk.sketch.sets import SetExpression, k_to_sample
from bottomk.sketch.shape import Shape
from bottomk.sketch.subsets import Hits, Population

# An interval that reaches further than this part of the estimate gets advice on k.
_USEFUL_ERROR, _ADVISED_ERROR = 0.2, 0.1
# A share's interval is useful while it reaches no further than this on either side.
_USEFUL_SHARE_ERROR, _ADVISED_SHARE_ERROR = 0.05, 0.025

Named = Mapping[str, SetExpression]


def advice_on_size(keys: SetExpression) -> list[int | None]:
    """The k that would narrow an interval, if it is too wide."""
    return [keys.k_for(_ADVISED_ERROR)] if _is_wide(keys.estimate()) else []


def advice_on_subset(keys: Population, hits: int, shape: Shape, bound: int) -> list[int | None]:
    """As for a size, where the sample reaches to `bound`."""
    if not _is_wide(size := keys.size_of(Hits(hits, hits))):
        return []
    largest = shape.k * 2**64 / (bound + 1)
    return [k_to_sample(shape, keys.delta, largest, size.value or size.upper, _ADVISED_ERROR**-2)]


def _is_wide(size: Estimate) -> bool:
    return size.upper - size.lower > 2 * _USEFUL_ERROR * size.value


def advice_on_share(share: Estimate, whole: SetExpression, part: SetExpression) -> list[int | None]:
    is_wide = share.upper - share.lower > 2 * _USEFUL_SHARE_ERROR
    return [whole.k_for_share(part, _ADVISED_SHARE_ERROR)] if is_wide else []


def advice_field(suggested_ks: list[int | None]) -> Output:
    return {"suggested_k": max(filter(None, suggested_ks), default=None)} if suggested_ks else {}


def answer_sets(question: Sets, asking: Asking) -> Answer:
    if not question.sets:
        raise ConfigError("define each set of the expression, as in --set v:step=view")
    formula = parse_formula(question.expression)
    whole = None if question.share_of is None else parse_formula(question.share_of)
    formulas = [formula, whole] if whole else [formula]
    names = dict.fromkeys(name for each in formulas for name in each.names)
    steps = Steps(question, {name: terms_of_set(name, question) for name in names}, asking)
    points = steps.points()
    # Each operator goes through its sides once more.
    operators = sum(len(each.postfix) // 2 for each in formulas)
    asking.work.add(asking.work.hashes * operators // len(names))
    head = {"v": VERSION, "type": "share" if whole else "sets", "expression": formula.text}
    head |= {"share_of": whole.text} if whole else {}

    def record_of(point: Point) -> Output:
        sets, unions = point.step.sets, point.unions
        on_time = {name: sets[name].set_of(unions[name].on_time, question.precise) for name in sets}
        revised = None
        if any(each.revised for each in unions.values()):
            revised = {
                name: sets[name].set_of(unions[name].latest, question.precise) for name in sets
            }
        if whole:
            figures = _share(formula, whole, on_time, revised)
        else:
            figures = _size(formula, on_time, revised)
        if not figures.get("revised", figures)["exact"]:
            asking.note_inexact(list(unions.values()))
        place = {"group": point.group, "window": point.step.window}
        described = {"sets": {name: each.description() for name, each in sets.items()}}
        return head | place | figures | described | point.step.last_fields

    layout = steps.layout("share", ["part", "whole"]) if whole else steps.layout("sets")
    return Answer(map(record_of, points), [layout])


def _size(formula: Formula, on_time: Named, revised: Named | None) -> Output:
    first, second = formula.of(on_time), formula.of(revised) if revised else None
    fields = size_fields(first.estimate(), second.estimate() if second else None)
    return fields | advice_field(advice_on_size(second or first))


def _share(formula: Formula, of: Formula, on_time: Named, revised: Named | None) -> Output:
    def figures(sets: Named) -> tuple[Output, float, list[int | None]]:
        part, whole = formula.of(sets), of.of(sets)
        share = whole.share_in(part)
        sizes = {"part": (whole & part).estimate(), "whole": whole.estimate()}
        fields = estimate_fields(share) | {name: estimate_fields(sizes[name]) for name in sizes}
        return fields, share.confidence, advice_on_share(share, whole, part)

    fields, fields["confidence"], suggested_ks = figures(on_time)
    if revised:
        fields["revised"], _, suggested_ks = figures(revised)
    return fields | advice_field(suggested_ks)
