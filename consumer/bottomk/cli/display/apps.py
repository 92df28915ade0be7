"""The tables of `bottomk describe`."""

from collections.abc import Mapping, Sequence
from typing import Any

from bottomk.cli.display.terminal import console, new_table, plain
from bottomk.counting.plan.durations import format_duration

Description = Mapping[str, Any]


def print_apps(apps: Sequence[Description]) -> None:
    table = new_table(None, ["app", "counters", "inputs", "output"], ["workers", "lag", "problems"])
    for app in apps:
        lags = [each["lag"] for each in app["inputs"]]
        cells = (
            app["app_id"],
            ", ".join(each["name"] for each in app["counters"]),
            ", ".join(each["topic"] for each in app["inputs"]),
            _outputs(app),
            app["workers"],
            "unknown" if None in lags else f"{sum(lags):,}",
            len(app["problems"]),
        )
        table.add_row(*map(plain, cells))
    console().print(table)


def print_app(app: Description) -> None:
    state = app["state"]
    rows = [
        ("app", app["app_id"]),
        ("workers", app["workers"]),
        *(("input", _input(each)) for each in app["inputs"]),
        *[("started at", app["started"])] * bool(app["started"]),
        ("format", f"{app['format']}, keys as {app['key_format']}"),
        ("records", ", ".join(f"{number:,} {name}" for name, number in app["totals"].items())),
        ("output", _outputs(app)),
        ("state", f"{state['topic']}: {state['partitions']} partitions, {state['bytes']:,} bytes"),
        ("versions", "state {version}, reading {reading}, generation {generation}".format(**state)),
        ("seed", f"fingerprint {app['seed_fingerprint']}"),
        *(("problem", each) for each in app["problems"]),
    ]
    for counter in app["counters"]:
        retained = counter["retained"]
        rows += [
            ("", ""),
            ("counter", counter["name"]),
            ("definition", _definition(counter["definition"])),
            ("size", f"{_so_many(counter['cells'], 'cell')}, {counter['bytes']:,} bytes"),
            *[("since", counter["since"])] * bool(counter["since"]),
            *[("retained", retained and "{start} to {end}".format(**retained))] * bool(retained),
            *[("final until", counter["final_until"])] * bool(counter["final_until"]),
        ]
    out = console()
    for name, value in rows:
        out.print(plain(f"{name:13}" if name else "", "bold"), plain(value), sep="", soft_wrap=True)


def _so_many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _input(topic: Description) -> str:
    if topic["lag"] is None:
        return f"{topic['topic']}: gone"
    return f"{topic['topic']}: {_so_many(topic['partitions'], 'partition')}, lag {topic['lag']:,}"


def _outputs(app: Description) -> str:
    return ", ".join(app["outputs"]) or "unknown"


def _definition(definition: Description) -> str:
    def shown(name: str, value: Any) -> str:
        if name.endswith("_ms"):
            return f"{name.removesuffix('_ms')} = {format_duration(value)}"
        return f"{name} = {', '.join(value) if isinstance(value, tuple | list) else value}"

    return "; ".join(shown(*each) for each in definition.items())
