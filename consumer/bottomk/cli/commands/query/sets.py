"""bottomk query sets"""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import click

from bottomk.cli.commands.query.selecting import (
    FILE,
    read_source,
    selected,
    selection_options,
    wanted_groups,
    warn_if_normalised_apart,
)
from bottomk.cli.options.declaring import repeatable
from bottomk.cli.options.printing import print_as_asked, printing_options
from bottomk.errors import ConfigError, did_you_mean
from bottomk.wall_clock import now_ms

log = logging.getLogger(__name__)

_OWN_TERMS = ("counter", "from", "to")
# A comma ends a value only if another FIELD= follows it.
_BETWEEN_TERMS = re.compile(r",\s*(?=[^,=]+=)")


@click.command()
@click.argument("arguments", nargs=-1, required=True, metavar="[FILE]... EXPRESSION")
@repeatable(
    "--set",
    separator=";",
    metavar="NAME:FIELD=VALUE,...",
    help="Define a set by its groups, and by its own counter=, from= and to= if need be.",
)
@repeatable("--by", metavar="FIELD", help="One row for each value of this group field.")
@selection_options
@printing_options
def sets(arguments: tuple[str, ...], **given: Any) -> None:
    """Count the keys in an expression of sets, with & (both), - (without) and | (either).

    --counter, --group, --from and --to hold for every set that does not name its own.

    \b
    Example:
      bottomk query sets users.bk "(v & c) - b" \\
          --set v:step=view --set c:step=cart --set b:step=buy
    """
    from bottomk.counting.query.formula import parse_formula
    from bottomk.counting.query.set_sizes import set_records

    *paths, text = arguments
    definitions = _definitions(given["set"])
    if not definitions:
        raise ConfigError("define each set of the expression, as in --set v:step=view")
    formula = parse_formula(text)
    for name in formula.names:
        if name not in definitions:
            raise ConfigError(f"no --set defines {name!r}; {did_you_mean(name, definitions)}")
    given["files"] = [FILE.convert(path, None, click.get_current_context()) for path in paths]
    states = read_source(given)
    selections = {}
    for name in formula.names:
        try:
            own = _options_of(definitions[name], given)
            selections[name] = selected(states, own, f" for the set {name!r}")
        except ConfigError as error:
            raise ConfigError(f"the set {name!r}: {error}") from None
    warn_if_normalised_apart(selections.values())
    print_as_asked(with_advice(set_records(formula, selections, given["by"], now_ms())), given)


def with_advice(records: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Passes the records on, and then warns once if any interval is too wide to be useful."""
    advised = []
    for record in records:
        if "suggested_k" in record:
            advised.append(record["suggested_k"])
        yield record
    if advised:
        which = "an interval is" if len(advised) == 1 else f"{len(advised):,} intervals are"
        if not any(advised):
            remedy = "no allowed k would do"
        else:
            remedy = f"count again with --k {max(filter(None, advised))}"
            remedy += "" if all(advised) else ", which narrows some of them"
        log.warning(
            "%s too wide to be useful, since the part is small beside its sets; %s", which, remedy
        )


def _definitions(texts: Iterable[str]) -> dict[str, list[str]]:
    """Returns the terms of each set. A name that comes again adds to its set."""
    definitions: dict[str, list[str]] = {}
    for text in texts:
        name, _, terms = text.partition(":")
        if not re.fullmatch(r"\w+", name := name.strip()):
            raise ConfigError(f"a set is written NAME:FIELD=VALUE,FIELD=VALUE, not {text!r}")
        definitions.setdefault(name, []).extend(filter(None, _BETWEEN_TERMS.split(terms.lstrip())))
    return definitions


def _options_of(terms: list[str], shared: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the selection options of one set. `group.to=` is a group field named `to`."""
    options, groups = dict(shared), wanted_groups(shared["group"])
    for field, values in wanted_groups(terms).items():
        if field not in _OWN_TERMS:
            is_escaped = field.removeprefix("group.") in _OWN_TERMS
            groups[field.removeprefix("group.") if is_escaped else field] = values
        elif len(values) > 1:
            raise ConfigError(f"it has more than one {field}=")
        else:
            options[field] = values[0]
    return options | {"group": [f"{field}={each}" for field in groups for each in groups[field]]}
