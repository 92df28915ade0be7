"""Declaring options, so that each also comes from a BOTTOMK_* variable."""

from collections.abc import Callable
from typing import Any

import click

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
