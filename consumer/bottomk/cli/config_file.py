"""--config: top-level keys stand in for flags, and tables define counters and overlaps."""

import codecs
from pathlib import Path
from typing import Any

import click

from ..errors import ConfigError, did_you_mean

_TABLES = ("counters", "overlaps", "kafka")
_META_KEY = "bottomk.config"
_MAX_BYTES = 1 << 20


def read_text(path: Path) -> str:
    """A small settings file, as any editor may have saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MAX_BYTES:
        raise ConfigError(f"{path} is over 1 MiB, which is too large for a settings file")
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None


def config_tables() -> dict[str, dict[str, Any]]:
    tables: dict[str, dict[str, Any]] = click.get_current_context().meta.get(_META_KEY, {})
    return tables


def load_config(ctx: click.Context, _option: click.Parameter, path: Path | None) -> None:
    if path is None or ctx.resilient_parsing:
        return
    import tomllib

    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    tables = ctx.meta[_META_KEY] = {name: document.pop(name, {}) for name in _TABLES}
    for name, table in tables.items():
        _check_table(path, name, table)
    # One file serves every command that takes one; each ignores the others' options.
    known, own = _configurable(ctx), _by_key(ctx.command)
    ctx.default_map = {}
    for key, value in document.items():
        if key not in known:
            raise ConfigError(f"{path}: no option {key!r}; {did_you_mean(key, [*known, *_TABLES])}")
        if key in own:
            ctx.default_map[own[key].name or key] = _checked(ctx, own[key], value, f"{path}: {key}")


def _check_table(path: Path, name: str, table: object) -> None:
    if not isinstance(table, dict):
        raise ConfigError(f"{path}: {name} must be a table")
    if name != "kafka" and not all(isinstance(each, dict) for each in table.values()):
        raise ConfigError(f"{path}: write each of the {name} as a table, [{name}.NAME]")


def _by_key(command: click.Command) -> dict[str, click.Parameter]:
    return {
        flag.removeprefix("--").replace("-", "_"): parameter
        for parameter in command.params
        for flag in parameter.opts
        if flag.startswith("--")
    }


def _configurable(ctx: click.Context) -> list[str]:
    commands = getattr(ctx.find_root().command, "commands", {}).values()
    keys = [own for own in map(_by_key, [ctx.command, *commands]) if "config" in own]
    return sorted({key for own in keys for key in own} - {"config"})


def _checked(ctx: click.Context, parameter: click.Parameter, value: Any, place: str) -> Any:
    values = value if isinstance(value, list) and parameter.multiple else [value]
    if any(isinstance(each, list | dict) for each in values):
        raise ConfigError(f"{place}: expected a single value")
    # As text, like a flag's: click would otherwise round 1.5 to an integer without a word.
    texts = [str(each).lower() if isinstance(each, bool) else str(each) for each in values]
    try:
        return parameter.type_cast_value(ctx, texts if parameter.multiple else texts[0])
    except click.BadParameter as error:
        raise ConfigError(f"{place}: {error.message}") from None
