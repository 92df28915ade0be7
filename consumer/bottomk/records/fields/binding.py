"""Binding: resolves the names in an expression, with the options of one counter.

A bound tree needs no options: derived fields are written out, paths under `--each` are marked as
elements or parents, and `--null-value` and `--normalize` are calls. Equal trees give equal columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bottomk.errors import ConfigError
from bottomk.records.fields.conditions import ORDERS, Condition
from bottomk.records.fields.functions import normalise, version_order
from bottomk.records.fields.tree import (
    CHOOSE,
    ELEMENT,
    NORMALISE,
    NULL_IF,
    PARENT,
    VERSION_ORDER,
    Call,
    Expression,
    Field,
    Inside,
    Literal,
    Logic,
    Pair,
    Predicate,
    Read,
    spelled,
)
from bottomk.records.paths import (
    EACH,
    ROOT,
    TOPIC,
    WHOLE,
    WHOLE_VALUE,
    FieldPath,
    Index,
    Parents,
    Pick,
)
from bottomk.records.times.clock import Clock
from bottomk.sketch.texts import canonical_text

MAX_NODES, MAX_DEPTH = 2000, 64
MAX_PATH_STEPS, MAX_PATH_LENGTH = 100, 4096


@dataclass(frozen=True)
class _Place:
    """Where in the writing-out of an expression we are."""

    # The derived fields whose definitions are open, innermost last.
    defining: tuple[str, ...] = ()
    # False in the definition of the array itself, which has no elements to refer to yet.
    sees_elements: bool = True
    depth: int = 0


@dataclass
class Binder:
    derived: Mapping[str, Expression]
    each: str | None = None
    null_values: Sequence[str] = ()
    time_field: str | None = None
    time_format: str | None = None
    timezone: str = "UTC"
    # Whether the app is from release 2 or before, and so keeps that release's meanings.
    legacy: bool = False
    # Under `legacy`: the fields that a new app would read from parents, by the path that tells.
    unseen_parents: dict[FieldPath, FieldPath] = field(default_factory=dict)
    # The derived fields that have been referred to so far.
    used: set[str] = field(default_factory=set)
    _nodes: int = 0

    def __post_init__(self) -> None:
        array = self.each and self._field(self.each, ROOT, _Place(sees_elements=False))
        self._array = array.path if isinstance(array, Read) else ROOT

    def bind(self, expression: Expression) -> Expression:
        self._nodes = 0
        return self._bind(expression, ROOT, _Place())

    def value(self, name: str, normalize: Sequence[str] = ()) -> Expression:
        """A key or a group. The null values are normalised with it."""
        expression = self.bind(Field(name))
        if normalize:
            expression = Call(NORMALISE, (expression, *(Literal(s.encode()) for s in normalize)))
        return self._or_null(expression, normalize)

    def _or_null(self, expression: Expression, normalize: Sequence[str] = ()) -> Expression:
        if not self.null_values or isinstance(expression, Literal):
            return expression
        texts = (text.encode(errors="surrogateescape") for text in self.null_values)
        return Call(NULL_IF, (expression, *(Literal(normalise(t, normalize)) for t in texts)))

    def _bind(self, expression: Expression, rest: FieldPath, place: _Place) -> Expression:
        """The expression, and then the path `rest` inside its value."""
        self._nodes += 1
        place = replace(place, depth=place.depth + 1)
        if self._nodes > MAX_NODES or place.depth > MAX_DEPTH:
            raise ConfigError(
                f"with its derived fields written out, an expression passes the limit of "
                f"{MAX_NODES:,} terms or {MAX_DEPTH} levels"
            )

        def operand(part: Expression) -> Expression:
            return self._or_null(self._bind(part, ROOT, place))

        match expression:
            case Field(path):
                return self._field(path, rest, place)
            case Call("whole", (argument,)):
                return self._bind(argument, ROOT + WHOLE + rest, place)
            case Call("pick", (argument, Literal(name), Literal(text))):
                written = f"[{name.decode()}={text.decode()}]"
                pick = Pick(written, _parsed(name.decode()), text)
                return self._bind(argument, ROOT + pick + rest, place)
            case Inside(value, path):
                return self._bind(value, _parsed(str(path)) + rest, place)
            case Call("coalesce", arguments) if rest:
                # Only a reader can look inside an object, so the path goes to each argument.
                results = (self._bind(argument, rest, place) for argument in arguments)
                return Call(CHOOSE, (*map(operand, arguments), *results))
            case Call(name, arguments):
                clock = self._clock(arguments[0]) if name in ("hour", "weekday") else None
                expression = Call(name, tuple(map(operand, arguments)), clock, self.legacy)
            case Logic(operator, operands):
                expression = Logic(operator, tuple(self._bind(o, ROOT, place) for o in operands))
            case Predicate(subject, condition):
                bound = operand(subject)
                if _is_version(bound) and condition.test in ("in", *ORDERS):
                    bound, condition = Call(VERSION_ORDER, (bound,)), _of_versions(condition)
                clock = self._clock(subject) if condition.instants else None
                expression = Predicate(bound, condition, clock)
            case Pair(left, operator, right):
                sides = [operand(left), operand(right)]
                if any(map(_is_version, sides)):
                    sides = [Call(VERSION_ORDER, (side,)) for side in sides]
                clock = self._clock(left)
                clock = replace(clock, format=clock.format or self._clock(right).format)
                expression = Pair(sides[0], operator, sides[1], clock)
        return Inside(expression, rest) if rest else expression

    def _field(self, text: str, rest: FieldPath, place: _Place) -> Expression:
        path = _parsed(text)
        name, inner = path.cuts[0]
        # In its own definition, a name means the record's field.
        is_derived = name in self.derived and place.defining[-1:] != (name,)
        if self.each is not None and place.sees_elements:
            within = [after for head, after in path.cuts if head == self.each]
            if not within and self.each == WHOLE_VALUE and not (is_derived or path.is_metadata):
                within = [path]
            if within:
                array = _Place(sees_elements=False, depth=place.depth)
                values = self._field(self.each, ROOT + EACH + within[0] + rest, array)
                return Call(ELEMENT, (values,))
        if is_derived:
            if name in place.defining:
                circle = " -> ".join([*place.defining[place.defining.index(name) :], name])
                raise ConfigError(f"derived fields are defined in a circle: {circle}")
            self.used.add(name)
            place = replace(place, defining=(*place.defining, name))
            return self._bind(self.derived[name], inner + rest, place)
        if text == TOPIC and rest:
            return Inside(Read(path), rest)
        path = path.in_value + rest
        return self._beside_elements(path) if place.sees_elements else Read(path)

    def _beside_elements(self, path: FieldPath) -> Expression:
        """A path that leaves the way to the elements means the parent that it leaves it at."""
        at = len(path.shared_with(self._array).steps)
        own, array = FieldPath(path.steps[at:]), FieldPath(self._array.steps[at:])
        # An index or a pick has already chosen among the parents.
        is_chosen = isinstance(own.first, Index | Pick) or not isinstance(array.first, str)
        if not at or is_chosen or array.has_marks:
            return Read(path)
        counts = self._array + Parents("", len(array.steps), counts=True)
        if self.legacy:
            self.unseen_parents[counts] = path
            return Read(path)
        return Call(PARENT, (Read(path), Read(path + Parents("", len(own.steps))), Read(counts)))

    def _clock(self, time: Expression) -> Clock:
        """Under a window, --time-format is only for the time field."""
        name = time.path if isinstance(time, Field) else spelled(time)
        time_format = self.time_format if self.time_field in (None, name) else None
        return Clock(name, time_format, self.timezone, self.legacy)


def _parsed(text: str) -> FieldPath:
    path = FieldPath.parse(text[:MAX_PATH_LENGTH])
    if len(text) > MAX_PATH_LENGTH or len(path.steps) > MAX_PATH_STEPS:
        raise ConfigError(
            f"the field {text[:40]!r}... is longer than the limit of {MAX_PATH_STEPS} steps "
            f"or {MAX_PATH_LENGTH:,} characters"
        )
    return path


def _is_version(expression: Expression) -> bool:
    if isinstance(expression, Call) and expression.name in (NULL_IF, "coalesce"):
        return any(map(_is_version, expression.arguments))
    return isinstance(expression, Call) and expression.name == "version"


def _of_versions(condition: Condition) -> Condition:
    values = set()
    for value in condition.values:
        text = value if isinstance(value, bytes) else canonical_text(value)
        # By now, the number 1.10 is 1.1.
        if not version_order(text) or (b"." in text and not isinstance(value, bytes)):
            raise ConfigError(
                f"{condition.field} is a version, so compare it with one in quotes, such as "
                f"'1.10', not with {text[:40].decode(errors='replace')}"
            )
        values.add(version_order(text))
    return replace(condition, values=frozenset(values))
