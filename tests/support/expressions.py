"""Evaluating expressions, and counting, on messages without a broker."""

import json
from dataclasses import replace

import msgspec

from bottomk.counting.plan.options import make_plan
from bottomk.counting.stages.offline import OfflineCount
from bottomk.records.fields.evaluation import Scope
from bottomk.records.formats.decoders import Formats
from bottomk.records.payloads import Message
from tests.support.columns import cells, decode

NOW_MS = 1_800_000_000_000


def _records(plan, values, formats):
    """`formats` may be only the name of the format of the values."""
    messages = [
        each if isinstance(each, bytes | Message | None) else json.dumps(each).encode()
        for each in values
    ]
    return decode(Formats(formats) if isinstance(formats, str) else formats, messages, *plan.fields)


def _scope(options, values, formats):
    plan = make_plan(options)
    scope = Scope(_records(plan, values, formats), plan.hasher, NOW_MS, lambda *_: None)
    expressions = plan.counters[0].expressions
    return scope.of_elements(expressions.element), expressions


def selected(source, values, formats="json", **options):
    """Whether each event passes the condition."""
    scope, expressions = _scope({"where": source, **options}, values, formats)
    truths = [scope.truth(each).true.tolist() for each in expressions.where]
    return list(map(all, zip(*truths, strict=True)))


def computed(source, values, formats="json", **options):
    """The expression's value in each event, as `cells` gives it."""
    options = {"field": f"result={source}", "key": "result", **options}
    scope, expressions = _scope(options, values, formats)
    return cells(scope.column(expressions.keys[0]))


class Counted:
    def __init__(
        self, values, formats="json", counters=None, overlaps=None, legacy=False, **options
    ):
        plan = make_plan(options, counters, overlaps, default_grace=None)
        if legacy:
            earlier = [
                replace(each, definition=msgspec.structs.replace(each.definition, legacy=True))
                for each in plan.counters
            ]
            plan = replace(plan, counters=tuple(earlier))
        self._count = OfflineCount(plan)
        self.rejected = self._count.add(_records(plan, values, formats), NOW_MS)
        self.totals, self.results = self._count.totals, list(self._count.results(0))

    def cells(self, counter="distinct"):
        return estimates(each for each in self.results if each.get("counter") == counter)

    def warnings(self):
        return self._count.watch.check(1, list(self._count.stores))


def estimates(results):
    """By each cell's group values and window start, joined by spaces."""
    return {
        " ".join([*map(str, each["group"].values()), *_start(each)]): each["estimate"]
        for each in results
    }


def _start(result):
    return [result["window"]["start"]] if result.get("window") else []
