"""--config: top-level keys stand in for flags, and tables define counters, overlaps and fields."""

import logging
import re
from pathlib import Path
from typing import Any

import click

from bottomk.errors import ConfigError, did_you_mean

log = logging.getLogger(__name__)

_TABLES = ("counters", "overlaps", "fields", "kafka")
_META_KEY = "bottomk.config"
_MAX_BYTES = 1 << 20
_LINE_NUMBER = re.compile(r"at line (\d+)")
# What a word processor or a habit from Windows puts in a line, and the remedy.
_SLIPS = {
    "[\u2018\u2019\u201c-\u201e]": "use straight quotes, not curly ones",
    "[\u00a0\u200b\u202f\ufeff]": "retype the line, which has an invisible character",
    r'"[^"]*\\': "put text with backslashes in 'single quotes'",
    r"^[^=]*=\s*[^\s\"'\[{]": 'put text in quotes, as in window = "1h"',
}


def read_text(path: Path) -> str:
    """A small settings file, as any editor may have saved it."""
    from bottomk.records.files.encodings import marked_encoding
    from bottomk.records.formats.rows.columns import is_utf8

    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MAX_BYTES:
        raise ConfigError(f"{path} is over 1 MiB, which is too large for a settings file")
    encoding = marked_encoding(raw) or "utf-8"
    # With some UTF-8 in it, the file is damaged rather than in a code page.
    if encoding == "utf-8" and not is_utf8(raw) and raw.decode(errors="ignore").isascii():
        encoding = "cp1252"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    if encoding == "cp1252":
        log.warning("%s is not UTF-8, so it is read as Windows-1252", path)
    # Control-Z is the end-of-file mark of DOS.
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def config_tables() -> dict[str, dict[str, Any]]:
    tables: dict[str, dict[str, Any]] = click.get_current_context().meta.get(_META_KEY, {})
    return tables


def load_config(ctx: click.Context, _option: click.Parameter, path: Path | None) -> None:
    if path is None or ctx.resilient_parsing:
        return
    document = _parsed(path)
    tables = ctx.meta[_META_KEY] = {name: document.pop(name, {}) for name in _TABLES}
    for name, table in tables.items():
        _check_table(path, name, table)
    # One file serves every command that takes one; each ignores the others' options.
    known, own = _configurable(ctx), _by_key(ctx.command)
    ctx.default_map = {}
    for key, value in document.items():
        if key not in known:
            raise ConfigError(f"{path}: no option {key!r}; {did_you_mean(key, [*known, *_TABLES])}")
        if key in own and not _meant_for_another(own[key], known[key], value):
            ctx.default_map[own[key].name or key] = _checked(ctx, own[key], value, f"{path}: {key}")
        else:
            _check_for_others(ctx, known[key], value, f"{path}: {key}")


def _parsed(path: Path) -> dict[str, Any]:
    import tomllib

    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # The line may hold a secret, so it is not repeated.
        number = _LINE_NUMBER.search(str(error))
        line = text.split("\n")[int(number[1]) - 1][:1000] if number else ""
        remedies = [f"; {remedy}" for slip, remedy in _SLIPS.items() if re.search(slip, line)]
        raise ConfigError(f"{path} is not valid TOML: {error}{''.join(remedies[:1])}") from None


def _check_table(path: Path, name: str, table: object) -> None:
    if not isinstance(table, dict):
        raise ConfigError(f"{path}: {name} must be a table")
    if name == "fields" and not all(isinstance(each, str) for each in table.values()):
        raise ConfigError(f'{path}: write each of the fields as NAME = "EXPRESSION"')
    if name in ("counters", "overlaps") and not all(
        isinstance(each, dict) for each in table.values()
    ):
        raise ConfigError(f"{path}: write each of the {name} as a table, [{name}.NAME]")


def _by_key(command: click.Command) -> dict[str, click.Parameter]:
    return {
        flag.removeprefix("--").replace("-", "_"): parameter
        for parameter in command.params
        for flag in parameter.opts
        if flag.startswith("--")
    }


def _configurable(ctx: click.Context) -> dict[str, list[click.Parameter]]:
    """For each key, the options of that name in the commands that take --config."""
    commands = getattr(ctx.find_root().command, "commands", {}).values()
    keys = [own for own in map(_by_key, [ctx.command, *commands]) if "config" in own]
    names = sorted({key for own in keys for key in own} - {"config"})
    return {key: [own[key] for own in keys if key in own] for key in names}


def _meant_for_another(own: click.Parameter, namesakes: list[click.Parameter], value: Any) -> bool:
    """Whether only another command offers this choice, as `run` does format = "avro"."""

    def offers(parameter: click.Parameter) -> bool:
        return value in getattr(parameter.type, "choices", ())

    return isinstance(own.type, click.Choice) and not offers(own) and any(map(offers, namesakes))


def _check_for_others(
    ctx: click.Context, namesakes: list[click.Parameter], value: Any, place: str
) -> None:
    """A file that has been tried with `count` must not then fail under `run`."""
    errors = []
    # A path may well exist only where the other command runs.
    for parameter in (each for each in namesakes if not isinstance(each.type, click.Path)):
        try:
            _checked(ctx, parameter, value, place)
            return
        except ConfigError as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _checked(ctx: click.Context, parameter: click.Parameter, value: Any, place: str) -> Any:
    values = value if isinstance(value, list) and parameter.multiple else [value]
    if any(isinstance(each, list | dict) for each in values):
        raise ConfigError(f"{place}: expected a single value")
    # As text, like a flag's: click would otherwise round 1.5 to an integer without a word.
    texts = [str(each).lower() if isinstance(each, bool) else str(each) for each in values]
    try:
        return parameter.type_cast_value(ctx, texts if parameter.multiple else texts[0])
    except click.BadParameter as error:
        if isinstance(parameter.type, click.Choice):
            choices = list(parameter.type.choices)
            hint = did_you_mean(texts[0].lower(), choices)
            raise ConfigError(f"{place}: no choice {texts[0]!r}; {hint}") from None
        raise ConfigError(f"{place}: {error.message}") from None
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None
