"""Declaring options, so that each also comes from a BOTTOMK_* variable."""

from collections.abc import Callable
from typing import Any

import click

from bottomk.counting.plan.durations import parse_duration
from bottomk.errors import ConfigError

Decorator = Callable[[Any], Any]


class _Listed(click.types.StringParamType):
    """Text, of which a variable may hold several."""

    def __init__(self, separator: str) -> None:
        self._separator = separator

    def split_envvar_value(self, rv: str) -> list[str]:
        return [part.strip() for part in rv.split(self._separator) if part.strip()]


def option(*names: str, **settings: Any) -> Decorator:
    long_name = next(name for name in names if name.startswith("--"))
    variable = "BOTTOMK_" + long_name.removeprefix("--").replace("-", "_").upper()
    return click.option(*names, envvar=variable, **settings)


def repeatable(*names: str, separator: str = ",", **settings: Any) -> Decorator:
    return option(*names, multiple=True, type=_Listed(separator), **settings)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


class Duration(click.types.StringParamType):
    """Checked as soon as it is read, and passed on as its text."""

    def __init__(self, allows_zero: bool = True) -> None:
        self._allows_zero = allows_zero

    def convert(self, value: Any, parameter: Any, ctx: click.Context | None) -> str:
        if not (parse_duration(value) or self._allows_zero):
            raise ConfigError(f"the {parameter.name} must be longer than 0")
        return str(value)
