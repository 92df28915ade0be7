"""Gives the names in an expression their meaning for one counter.

A bound tree needs no options: derived fields are written out, paths under `--each` are marked as
elements, and `--null-value` and `--normalize` are calls. Equal trees give equal columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bottomk.errors import ConfigError
from bottomk.records.fields.functions import normalise
from bottomk.records.fields.tree import (
    CHOOSE,
    ELEMENT,
    NORMALISE,
    NULL_IF,
    Call,
    Expression,
    Field,
    Inside,
    Literal,
    Logic,
    Predicate,
    Read,
)
from bottomk.records.paths import EACH, ROOT, TOPIC, WHOLE, WHOLE_VALUE, FieldPath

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
    # The derived fields that have been referred to so far.
    used: set[str] = field(default_factory=set)
    _nodes: int = 0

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
            case Call("coalesce", arguments) if rest:
                # Only a reader can look inside an object, so the path goes to each argument.
                results = (self._bind(argument, rest, place) for argument in arguments)
                return Call(CHOOSE, (*map(operand, arguments), *results))
            case Call(name, arguments):
                expression = Call(name, tuple(map(operand, arguments)))
            case Logic(operator, operands):
                expression = Logic(operator, tuple(self._bind(o, ROOT, place) for o in operands))
            case Predicate(subject, condition):
                expression = Predicate(operand(subject), condition)
                if condition.instants:
                    applies = self.time_field in (None, condition.field)
                    time_format = self.time_format if applies else None
                    expression = replace(
                        expression, time_format=time_format, timezone=self.timezone
                    )
        return Inside(expression, rest) if rest else expression

    def _field(self, text: str, rest: FieldPath, place: _Place) -> Expression:
        path = FieldPath.parse(text[:MAX_PATH_LENGTH])
        if len(text) > MAX_PATH_LENGTH or len(path.steps) > MAX_PATH_STEPS:
            raise ConfigError(
                f"the field {text[:40]!r}... is longer than the limit of {MAX_PATH_STEPS} steps "
                f"or {MAX_PATH_LENGTH:,} characters"
            )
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
        return Read(path.in_value + rest)
