"""bottomk run"""

import signal
import sys
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.display.logs import escape_unencodable, start_logging
from bottomk.cli.options.client import client_options, settings_from
from bottomk.cli.options.counter import counter_options, plan_from
from bottomk.cli.options.declaring import Duration, option, repeatable
from bottomk.cli.options.formats import format_options, formats_from
from bottomk.cli.options.storage import storage_options
from bottomk.errors import ConfigError
from bottomk.wall_clock import now_ms

if TYPE_CHECKING:
    from bottomk.app.input_topics import StartAt
    from bottomk.counting.plan.counters import Plan
    from bottomk.kafka.settings import ClientSettings
    from bottomk.worker.options import RunOptions

_STOPS = (signal.SIGINT, signal.SIGTERM)


def _set_log_format(_ctx: click.Context, _option: click.Parameter, style: str) -> None:
    start_logging(style)


@click.command()
@client_options
@repeatable(
    "--topic",
    required=True,
    metavar="TOPIC",
    help="Topic to read, or a pattern such as '^events-.*'. Repeatable.",
)
@option("--output", required=True, metavar="TOPIC", help="Topic for the results.")
@option(
    "--app-id", metavar="ID", help="Workers with one id share the work.  [default: bottomk-OUTPUT]"
)
@format_options
@counter_options
@storage_options
@option(
    "--interval",
    type=Duration(allows_zero=False),
    default="5s",
    show_default=True,
    metavar="DURATION",
    help="Publish this often.",
)
@option(
    "--idle-timeout",
    type=Duration(),
    metavar="DURATION",
    help="After this, a silent partition holds no window open.  [default: 30s]",
)
@option(
    "--start-at",
    metavar="WHEN",
    help="For a new app: earliest, latest, a time, or a duration back such as 2h.  "
    "[default: earliest]",
)
@option(
    "--history-records",
    type=click.IntRange(0),
    default=2_000_000,
    show_default=True,
    metavar="N",
    help="For a new app: so many of the records that the topics hold may be in any order.",
)
@option("--until-end", is_flag=True, help="Count what the topics hold now, publish and exit.")
@option(
    "--check",
    is_flag=True,
    help="Change nothing: say what a start would do, and try the counters on the newest records.",
)
@option("--dead-letter", metavar="TOPIC", help="Keep rejected and dropped records in this topic.")
@option(
    "--keep-results",
    type=Duration(),
    metavar="DURATION",
    help="Delete a window's results from the output this long after its end.  [default: never]",
)
@option("--yes", is_flag=True, help="Do not ask before sharing an output topic with others.")
@option(
    "--fetcher",
    type=click.Choice(["native", "python"]),
    default="native",
    help="Fetch through librdkafka's C API where that can be done, or with the Python client.",
)
@option("--accept-loss", is_flag=True, help="Go on when data is gone; marks the output incomplete.")
@option(
    "--keep-counters",
    is_flag=True,
    help="Go on counting stored counters that the options do not name, as after a rollback.",
)
@repeatable("--drop-counter", metavar="NAME", help="Discard a removed or changed counter's state.")
@repeatable("--drop-topic", metavar="NAME", help="Stop reading a topic. Its keys stay counted.")
@option(
    "--state-partitions",
    type=click.IntRange(2),
    default=9,
    show_default=True,
    metavar="N",
    help="For a new state topic. N - 1 workers can share the merging.",
)
@option(
    "--metrics",
    metavar="[HOST:]PORT",
    help="Serve /metrics, /healthz and /readyz; on loopback if only a port is given.",
)
@option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    show_default=True,
    is_eager=True,
    expose_value=False,
    callback=_set_log_format,
    help="Of the log on stderr.",
)
def run(**given: Any) -> None:
    """Count keys from Kafka topics, and publish estimates to an output topic.

    To scale out, start the same command again.

    \b
    Example:
      bottomk run -b localhost:9092 --topic clicks --output visitors \\
          --key user.id --group-by country --window 1h
    """
    from bottomk.worker.context import Stop
    from bottomk.worker.lifecycle import run_worker
    from bottomk.worker.monitoring.stats import WorkerStats

    stop = Stop()
    for number in () if given["check"] else _STOPS:
        signal.signal(number, stop.request)
    settings, idle_timeout = settings_from(given), given["idle_timeout"]
    # Between two runs to the end, the wall clock says nothing about the events still to come.
    follows_wall_clock = idle_timeout is not None or not given["until_end"]
    idle_timeout = "30s" if idle_timeout is None else idle_timeout
    plan = plan_from(given, idle_timeout=idle_timeout, follows_wall_clock=follows_wall_clock)
    options, stats = _run_options(given, settings, plan), WorkerStats()
    if given["check"]:
        _check(settings, options, plan, given["metrics"])
        return
    with ExitStack() as exits:
        if given["metrics"]:
            from bottomk.worker.monitoring.endpoint import serving

            exits.enter_context(serving(given["metrics"], stats))
        run_worker(settings, options, plan, stop, stats)


def _check(
    settings: "ClientSettings", options: "RunOptions", plan: "Plan", metrics: str | None
) -> None:
    from bottomk.printable import printable
    from bottomk.worker.check.start import check_start
    from bottomk.worker.monitoring.endpoint import parse_address

    # The port is not tried, since a running worker may hold it.
    if metrics:
        parse_address(metrics)
    escape_unencodable()
    for line in check_start(settings, options, plan):
        click.echo(printable(line))


def _run_options(given: dict[str, Any], settings: "ClientSettings", plan: "Plan") -> "RunOptions":
    from bottomk.app.names import App
    from bottomk.counting.plan.durations import parse_duration
    from bottomk.worker.options import RunOptions

    keep = given["keep_results"]
    return RunOptions(
        app=App.named(given["app_id"], given["output"]),
        topics=tuple(sorted(set(given["topic"]))),
        output=given["output"],
        formats=formats_from(given, settings.registry),
        dead_letter=given["dead_letter"],
        interval_ms=parse_duration(given["interval"]),
        until_end=given["until_end"],
        fetcher=given["fetcher"],
        accept_loss=given["accept_loss"],
        keep_counters=given["keep_counters"],
        drop_counters=given["drop_counter"],
        drop_topics=given["drop_topic"],
        start_at=_start_at(given["start_at"], settings, plan),
        history_records=given["history_records"],
        state_partitions=given["state_partitions"],
        keep_results_ms=None if keep is None else parse_duration(keep),
        memory_bytes=given["memory"],
        state_dir=given["state_dir"],
        confirm_sharing=partial(_confirm_sharing, given["output"], given["yes"] or given["check"]),
    )


def _start_at(text: str | None, settings: "ClientSettings", plan: "Plan") -> "StartAt":
    from bottomk.counting.plan.moments import parse_moment

    if text is None or text in ("earliest", "latest"):
        return (
            "latest" if text == "latest" or (not text and settings.starts_at_latest) else "earliest"
        )
    timezone = next((clock.timezone for clock in plan.clocks), "UTC")
    try:
        return parse_moment(text, timezone, now_ms())
    except ConfigError:
        raise ConfigError(
            f"--start-at takes earliest, latest, a time such as 2026-01-05T10:00:00Z, or a "
            f"duration back such as 2h, not {text!r}"
        ) from None


def _confirm_sharing(topic: str, yes: bool) -> None:
    if yes or not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return
    # The worker's handlers only set a flag, which would not end the question.
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in _STOPS}
    try:
        click.confirm(f"Write to {topic} all the same?", abort=True, err=True)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
