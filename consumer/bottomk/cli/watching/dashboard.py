"""Sorts the records of an output topic into series and statuses."""

from typing import NamedTuple

import msgspec
from confluent_kafka import Message
from rich.text import Text

from bottomk.app.output_records import Apps, Origin, origin_of
from bottomk.cli.display.terminal import plain
from bottomk.cli.watching.records import Distinct, Key, Status, decode_key, decode_value
from bottomk.cli.watching.series import Section, Series
from bottomk.kafka.damage import Damage


class View(NamedTuple):
    sections: list[Section]
    # The apps' totals, and remarks about the topic.
    notes: list[Text]


class Dashboard:
    """With `apps`, it leaves out the results that are no longer current."""

    def __init__(self, apps: Apps | None = None) -> None:
        self._apps = apps
        # By type, name, series id and group fields, since a name can be used again.
        self._series: dict[tuple[str, str, tuple[str, ...], tuple[str, ...]], Series] = {}
        self._statuses: dict[str, tuple[Status, Origin]] = {}
        self._foreign = 0
        self.losses: list[Damage] = []

    def add(self, message: Message) -> None:
        try:
            if not (value := message.value()):
                self._remove(decode_key(message.key() or b""))
                return
            record, origin = decode_value(value), origin_of(message)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            origin = None
        if origin is None:
            self._foreign += bool(value)
            return
        if self._apps:
            self._apps.note(origin)
        if isinstance(record, Status):
            self._statuses[record.app_id] = record, origin
            return
        kind, name = (
            ("distinct", record.counter)
            if isinstance(record, Distinct)
            else ("overlap", record.overlap)
        )
        key = (kind, name, origin.series_ids or (), tuple(record.group))
        if key not in self._series:
            self._series[key] = Series(origin, record)
        self._series[key].origin = origin
        self._series[key].add(record)

    def _remove(self, key: Key) -> None:
        self._statuses.pop(key.app_id, None)
        for (kind, name, _, fields), series in self._series.items():
            if (kind, name, fields) == (key.type, key.counter or key.overlap, tuple(key.group)):
                series.remove(key.window, tuple(key.group.values()))

    def _is_current(self, origin: Origin) -> bool:
        return self._apps is None or self._apps.is_current(origin)

    def view(self) -> View:
        """This may ask the cluster whether an app still exists."""
        held = {key: each for key, each in self._series.items() if not each.is_empty}
        current = [key for key in sorted(held) if self._is_current(held[key].origin)]
        # After an upgrade, a series goes on under the same name, with an id.
        with_ids = {key[:2] for key in current if key[2]}
        sections = [
            held[key].section(key[1]) for key in current if key[2] or key[:2] not in with_ids
        ]
        statuses = (each for each, origin in self._statuses.values() if self._is_current(origin))
        notes = [plain(_status_line(status)) for status in statuses]
        if outdated := len(held) - len(current):
            note = f"Not shown: {outdated} outdated series, which `bottomk clear` deletes"
            notes.append(plain(f"{note}; see --all.", "dim"))
        if self.losses:
            problem = f"INCOMPLETE: results may be missing or old, since {self.losses[0]}"
            notes.append(plain(problem, "yellow"))
        if self._foreign:
            problem = f"{self._foreign:,} records are not bottomk's; is this an output topic?"
            notes.append(plain(problem, "yellow"))
        return View(sections, notes if notes or sections else [plain("No results yet.")])


def _status_line(status: Status) -> str:
    totals = ("lag", "read", "skipped", "rejected", "late", "dropped")
    parts = ["INCOMPLETE"] * status.incomplete
    parts += [f"{name} {getattr(status, name):,}" for name in totals]
    parts += [f"watermark {status.watermark}"] * bool(status.watermark)
    if hold := status.held_by:
        parts.append(f"windows held open by {hold.topic}[{hold.partition}]")
    return f"{status.app_id} at {status.emitted_at}: {', '.join(parts)}"
