"""The options that say what to count, shared by `run` and `count`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.config_file import config_tables, load_config, read_text
from bottomk.cli.options.declaring import option, repeatable, together
from bottomk.errors import ConfigError

if TYPE_CHECKING:
    from bottomk.counting.plan.counters import Plan

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

size_options = together(
    option("--epsilon", type=float, metavar="E", help="Relative error.  [default: 0.01]"),
    option("--delta", type=float, metavar="D", help="Chance of a larger error.  [default: 0.01]"),
    option("--k", type=int, metavar="K", help="Sketch size, in place of --epsilon."),
    option(
        "--sketch",
        type=click.Choice(["bottom-k", "threshold"]),
        help="Kind of sketch.  [default: bottom-k]",
    ),
)

fill_empty_option = option(
    "--fill-empty",
    is_flag=True,
    default=None,
    help="Give a 0 for each empty window, up to --retain after one that had events.",
)

counter_options = together(
    option(
        "--config",
        type=_FILE,
        is_eager=True,
        expose_value=False,
        callback=load_config,
        help="TOML file of options, counters and overlaps.",
    ),
    repeatable(
        "--key",
        metavar="FIELD",
        help="Field to count: a path such as user.id or ips[0], @key, @value, @topic or "
        "@header.NAME. Repeat for a composite key.  [default: @value]",
    ),
    repeatable("--group-by", metavar="FIELD", help="Count for each value of this. Repeatable."),
    repeatable(
        "--where",
        separator=";",
        metavar="COND",
        help="Count only events where, say, 'type == buy or n >= 3', 'land in (DK, SE)', "
        "'not agent like %bot%' or 'user exists'. Repeatable.",
    ),
    option(
        "--each",
        metavar="PATH",
        help="Make each element of this array an event. Paths that begin with PATH mean the "
        "element.",
    ),
    repeatable(
        "--field",
        separator=";",
        metavar="NAME=EXPR",
        help="Derive a field, as in 'who=coalesce(user, anon)'. Also concat, lower, trim, nfc, ip, "
        "net, whole and extract. Repeatable.",
    ),
    option("--window", metavar="LENGTH", help="Window in event time, such as 5m, 1d or 1mo."),
    option("--hop", metavar="LENGTH", help="Begin a window this often.  [default: its length]"),
    option(
        "--cumulate",
        metavar="STEP",
        help="Count from the start of each window to the end of each step, as in month to date.",
    ),
    option(
        "--window-offset",
        metavar="DURATION",
        help="Move the boundaries: -1d for weeks from Sunday, 6h for days from 06:00.",
    ),
    fill_empty_option,
    option(
        "--early-results",
        type=click.Choice(["all", "next"]),
        help="Publish every open window, or only the one that ends soonest.  [default: all]",
    ),
    option(
        "--grace",
        metavar="DURATION",
        help="How long a window waits for stragglers.  [default: 1m; for files, for ever]",
    ),
    option("--time-field", metavar="FIELD", help="Event time.  [default: the Kafka timestamp]"),
    option(
        "--time-format",
        metavar="FORMAT",
        help="s, ms, us, ns, days, excel, ticks, dmy, mdy or a strptime pattern.  "
        "[default: detected]",
    ),
    option(
        "--timezone",
        metavar="ZONE",
        help="Zone of window boundaries and of times with no offset.  [default: UTC]",
    ),
    option(
        "--retain",
        metavar="DURATION",
        help="Keep closed windows, for late events and queries.  [default: 35 hops]",
    ),
    repeatable("--normalize", metavar="STEPS", help="Rewrite keys first: trim, lower or both."),
    repeatable("--null-value", metavar="TEXT", help="Text that means no value. Repeatable."),
    size_options,
    option(
        "--emit-sketch",
        is_flag=True,
        default=None,
        help="Add the sketch to final and revised records, as a theta sketch in base64.",
    ),
    option(
        "--keep-events",
        type=int,
        metavar="N",
        help="Keep each sampled key's N earliest events and its last, for funnels and frequency.",
    ),
    option("--seed", metavar="INTEGER", help="Seed of the hash.  [default: 0]"),
    option("--seed-file", type=Path, metavar="FILE", help="File that holds the seed."),
    option(
        "--max-jump",
        metavar="DURATION",
        help="A lone record this far ahead of its partition is counted, but makes no other late.",
    ),
    option(
        "--max-cells",
        type=click.IntRange(1),
        metavar="N",
        help="Stop when a counter has more groups times windows.  [default: 2000000]",
    ),
)


def plan_from(given: dict[str, Any], **settings: Any) -> "Plan":
    """`given` holds a command's parameters, `counter_options` among them."""
    from bottomk.counting.plan.options import DEFAULT_MAX_CELLS, CounterOptions, make_plan

    names = CounterOptions.__struct_fields__
    given = given | {"fields": config_tables().get("fields")}
    return make_plan(
        {name: given[name] for name in names if given[name] not in (None, ())},
        config_tables().get("counters"),
        config_tables().get("overlaps"),
        seed=seed_from(given["seed"], given["seed_file"]),
        max_cells=given["max_cells"] or DEFAULT_MAX_CELLS,
        max_jump=given["max_jump"],
        **settings,
    )


def seed_from(text: str | None, file: Path | None) -> int:
    if file and text is not None:
        raise ConfigError("give --seed or --seed-file, not both")
    if file and not os.path.exists(file):
        # What was given may be the seed itself.
        raise ConfigError("the seed file does not exist; --seed-file takes a path")
    text = (read_text(file) if file else text or "0").strip()
    try:
        return int(text, 16 if text.lower().startswith("0x") else 10)
    except ValueError:
        # It may be a secret, so it is not repeated.
        raise ConfigError("the seed must be an integer, in decimal or as 0x and hex") from None
