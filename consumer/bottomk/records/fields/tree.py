"""The nodes of an expression, and its canonical spelling, which stored definitions hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from bottomk.records.fields.conditions import WORD, Condition, number_in, quoted
from bottomk.records.paths import EACH, ROOT, WHOLE, FieldPath, Step
from bottomk.records.times.clock import Clock


@dataclass(frozen=True)
class Field:
    """A field as its user named it. Binding makes it a Read, or writes out its definition."""

    path: str


@dataclass(frozen=True)
class Read:
    """A column that a reader supplies."""

    path: FieldPath


@dataclass(frozen=True)
class Literal:
    text: bytes


@dataclass(frozen=True)
class Call:
    """A function that users can name, or one of those below, which binding adds."""

    name: str
    arguments: tuple["Expression", ...]
    # Binding sets these: how to read times, and whether the app is from an earlier release.
    clock: Clock | None = None
    legacy: bool = False


# (value, null values...): the value, unless it is one of the others.
NULL_IF = "nullif"
# (value, steps...): several of trim, lower and nfc in one pass.
NORMALISE = "normalize"
# (values..., results...): the result that belongs to the first value that is present.
CHOOSE = "choose"
# (value): under --each, a value that was read for every element, as one row for each.
ELEMENT = "element"
# (value, its parents' values, their counts): under --each, the value in each element's own parent.
PARENT = "parent"
# (version): a text that sorts as the version does.
VERSION_ORDER = "version_order"


@dataclass(frozen=True)
class Inside:
    """What a path finds inside a computed value."""

    value: "Expression"
    path: FieldPath


@dataclass(frozen=True)
class Predicate:
    subject: "Expression"
    condition: Condition
    # For a comparison of instants. Binding sets it.
    clock: Clock | None = None


@dataclass(frozen=True)
class Pair:
    """A comparison of two values of one event, such as `from != field(to)`."""

    left: "Expression"
    operator: str
    right: "Expression"
    clock: Clock | None = None


@dataclass(frozen=True)
class Logic:
    """`operator` is "and", "or" or "not"."""

    operator: str
    operands: tuple["Expression", ...]


Expression = Field | Read | Literal | Call | Inside | Predicate | Pair | Logic
CONDITIONS = (Predicate, Pair, Logic)

# Stored spellings depend on these two, so they cannot change.
_STORED_MARKS: dict[Step, Step] = {EACH: "\0each", WHOLE: "\0whole"}
_KEYWORDS = ("and", "or", "not", "in", "like", "matches", "exists", "missing")


def walk(expression: Expression) -> Iterator[Expression]:
    """The expression and all that it is made of."""
    yield expression
    match expression:
        case Call(_, parts) | Logic(_, parts):
            for part in parts:
                yield from walk(part)
        case Predicate(subject) | Inside(subject):
            yield from walk(subject)
        case Pair(left, _, right):
            yield from (*walk(left), *walk(right))


def fields_in(expression: Expression) -> list[FieldPath]:
    return [node.path for node in walk(expression) if isinstance(node, Read)]


def elements_in(expression: Expression) -> list[Call]:
    """The parts that differ from one element to the next."""
    calls = (node for node in walk(expression) if isinstance(node, Call))
    return [call for call in calls if call.name in (ELEMENT, PARENT)]


def conjuncts(expression: Expression) -> list[Expression]:
    """The conditions that must all hold."""
    if isinstance(expression, Logic) and expression.operator == "and":
        return [part for operand in expression.operands for part in conjuncts(operand)]
    return [expression]


def spelled(expression: Expression) -> str:
    """One spelling for each expression, so that rewording it does not make a new counter."""
    match expression:
        case Predicate(Field(path), condition):
            return f"{path if re.fullmatch(WORD, path) else quoted(path)} {condition.wording}"
        case Predicate(Read(read), condition) if not read.has_marks:
            return spelled(Predicate(Field(str(read)), condition))
        case _:
            return _spelled_part(expression)


def time_name(time: Expression) -> str:
    """Stored watermarks go by this name, since a derived one can differ between counters."""
    return _as_stored(time.path) if isinstance(time, Read) else spelled(time)


def _as_stored(path: FieldPath) -> str:
    return FieldPath(tuple(_STORED_MARKS.get(step, step) for step in path.steps)).spelling


def _spelled_part(expression: Expression) -> str:
    match expression:
        case Read(read):
            return read.spelling if read.has_marks else _spelled_part(Field(str(read)))
        case Field(path):
            is_plain = path.lower() not in _KEYWORDS and number_in(path.encode()) is None
            return path if is_plain and re.fullmatch(WORD, path) else quoted(path)
        case Literal(text):
            words = text.decode(errors="replace")
            return words if number_in(text) is not None else "'" + words.replace("'", "''") + "'"
        case Call(name, (only,)) if name == ELEMENT:
            return _spelled_part(only)
        case Call(name, (Read(own), _, Read(array))) if name == PARENT:
            return f"{own} of {array}"
        case Inside(Call("pick") as picked, inner):
            return _spelled_part(picked) + (ROOT + "" + inner).spelling
        case Pair(left, operator, right):
            other = _spelled_part(right)
            other = f"field({other})" if isinstance(right, Field) else other
            return f"{_spelled_part(left)} {operator} {other}"
        case Call(name, arguments):
            return f"{name}({', '.join(map(_spelled_part, arguments))})"
        case Inside(value, inner):
            return _spelled_part(Call("inside", (value, Literal(_as_stored(inner).encode()))))
        case Predicate(subject, condition):
            return f"{_spelled_part(subject)} {condition.wording}"
        case Logic("not", (operand,)):
            return f"not {_bracketed(operand, 'not')}"
    parts = {_bracketed(operand, expression.operator) for operand in expression.operands}
    return f" {expression.operator} ".join(sorted(parts))


def _bracketed(operand: Expression, operator: str) -> str:
    looser = {"not": ("and", "or"), "and": ("or",), "or": ()}[operator]
    text = _spelled_part(operand)
    return f"({text})" if isinstance(operand, Logic) and operand.operator in looser else text
