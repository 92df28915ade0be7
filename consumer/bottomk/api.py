"""Counters and questions from Python: `count`, `connect` and `open`."""

import builtins
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from importlib.util import find_spec
from inspect import Parameter, signature
from itertools import islice
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Protocol, TypedDict, TypeVar, Unpack

import click
import numpy as np
import orjson

from bottomk.cli.files.counting import Read, count_files
from bottomk.cli.files.reading import paths_from
from bottomk.cli.files.saved import counter_states_from, save_counter_states
from bottomk.cli.options.storage import Size
from bottomk.cli.options.tables import columns_from, dialect_from
from bottomk.counting.cells.cell_file import DamagedCache
from bottomk.counting.cells.storage import Storage
from bottomk.counting.plan.options import DEFAULT_MAX_CELLS, make_plan
from bottomk.counting.query import questions
from bottomk.counting.query.answers import answer
from bottomk.counting.query.cells import retained
from bottomk.counting.query.counter_state import CounterStates, NeedsOf
from bottomk.counting.query.description import describe
from bottomk.counting.query.sources import Stored, saved_source
from bottomk.counting.results.rows import Columns, Layout
from bottomk.errors import ConfigError
from bottomk.printable import printable
from bottomk.records.fields.documents import records_of
from bottomk.records.files.chunk import Chunk, FileOptions
from bottomk.records.files.encodings import check_encoding
from bottomk.records.files.reader import read_file
from bottomk.records.paths import FieldPath
from bottomk.wall_clock import now_ms

log = logging.getLogger("bottomk")

Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")
PathName = str | PathLike[str]
OneOrMore = str | Sequence[str]
_BATCH_ROWS = 1 << 14


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class CounterKeywords(TypedDict, total=False):
    key: OneOrMore
    group_by: OneOrMore
    where: OneOrMore
    each: str
    field: OneOrMore
    fields: Mapping[str, str]
    normalize: OneOrMore
    null_value: OneOrMore
    window: str
    hop: str
    cumulate: str
    window_offset: str
    fill_empty: bool
    grace: str
    retain: str
    time_field: str
    time_format: str
    timezone: str
    sketch: str
    epsilon: float
    delta: float
    k: int
    keep_events: int


class Answer(list[dict[str, Any]]):
    """The records that `bottomk query --json` prints."""

    def __init__(
        self, records: Iterable[dict[str, Any]] = (), layouts: Sequence[Layout] = ()
    ) -> None:
        super().__init__(records)
        self._layouts = layouts

    def flat(self) -> dict[str, list[Any]]:
        """The columns of `--csv`, as `polars.DataFrame` and `pandas.DataFrame` take them."""
        columns = Columns(self._layouts)
        rows = [row for record in self for row in columns.rows(record)]
        flat = {name: [row[at] for row in rows] for at, name in enumerate(columns.names)}
        for name, values in flat.items():
            if name in columns.times:
                flat[name] = [each and datetime.fromisoformat(each) for each in values]
            # Counts and shares may be in one column, which can have only one type.
            elif float in map(type, values):
                flat[name] = [None if each is None else float(each) for each in values]
        return flat


def _warn(text: str) -> None:
    log.warning("%s", printable(text))


def _despite_damage(attempt: Callable[[], Result], *sources: object) -> Result:
    """Damaged cells on disk are deleted when they are found, and an app's can be read anew."""
    try:
        return attempt()
    except DamagedCache as damage:
        if not (apps := [each for each in sources if isinstance(each, Counts) and each._forget]):
            raise
        _warn(f"{damage}; reading them from Kafka again")
    for each in apps:
        each.close()
    return attempt()


def _storage(memory: int | str, state_dir: PathName | None = None) -> Storage:
    try:
        memory_bytes = Size().convert(memory, None, None)
    except click.BadParameter as error:
        raise ConfigError(f"memory: {error.message}") from None
    return Storage(memory_bytes, None if state_dir is None else Path(state_dir))


def _method(
    kind: Callable[Keywords, questions.Question],
) -> Callable[Concatenate["Counts", Keywords], Answer]:
    def ask(self: "Counts", /, *arguments: Keywords.args, **keywords: Keywords.kwargs) -> Answer:
        question = kind(*arguments, **keywords)

        def attempt() -> Answer:
            found = answer(question, self, now_ms(), _warn)
            return Answer(map(orjson.loads, found.lines()), found.layouts)

        return _despite_damage(attempt, self, getattr(question, "b_source", None))

    # So that `help` and a notebook show the question's own keywords.
    own = signature(kind)
    first = Parameter("self", Parameter.POSITIONAL_ONLY)
    keywords = [each.replace(annotation=each.empty) for each in own.parameters.values()]
    shown = own.replace(parameters=[first, *keywords], return_annotation=Answer)
    vars(ask)["__signature__"], ask.__doc__, ask.__name__ = (
        shown,
        kind.__doc__,
        kind.__name__.lower(),
    )
    return ask


class Counts:
    """Counters that can be asked: those of a count, an app or saved files. For one thread."""

    def __init__(self, source: questions.Source, forget: Callable[[], None] | None = None) -> None:
        self._source, self._forget = source, forget

    @property
    def name(self) -> str:
        return self._source.name

    def counter_states(self, needs_of: NeedsOf | None = None) -> CounterStates:
        """Private. With it, one `Counts` can be the `b_source` of another's overlap."""
        return self._source.counter_states(needs_of)

    def counters(self) -> builtins.list[dict[str, Any]]:
        """Describes each counter: its groups and their values, its windows and what is stored."""
        return describe(self)

    list = _method(questions.List)
    union = _method(questions.Union)
    overlap = _method(questions.Overlap)
    sets = _method(questions.Sets)
    retention = _method(questions.Retention)
    funnel = _method(questions.Funnel)
    frequency = _method(questions.Frequency)
    export = _method(questions.Export)

    def save(self, path: PathName) -> None:
        """Writes the cells to a file, for `open` and `bottomk query`."""

        def attempt() -> None:
            save_counter_states(Path(path), [*map(retained, self.counter_states().values())])

        _despite_damage(attempt, self)

    def close(self) -> None:
        """Lets go of an app's cells and its `state_dir`. Another question reads them again."""
        if self._forget:
            self._forget()

    def __repr__(self) -> str:
        return f"<Counts of {self.name}>"


def open(path: PathName, *more: PathName, memory: int | str = "1GB") -> Counts:
    """The counters of a file that `save` or `--save` wrote. Several files are united."""
    source = saved_source([Path(each) for each in (path, *more)], _storage(memory))
    return Counts(Stored.of(source.name, source.counter_states()))


def connect(
    *,
    bootstrap: str,
    app_id: str | None = None,
    output: str | None = None,
    kafka: Mapping[str, str | int | bool] | None = None,
    accept_loss: bool = False,
    memory: int | str = "1GB",
    state_dir: PathName | None = None,
) -> Counts:
    """The counters of an app, named by its id or its output topic. `kafka` has client settings.

    The first question reads the app's state, and each later one what is new.
    """
    from bottomk.app.names import App
    from bottomk.app.state_copy import StateCopy
    from bottomk.kafka.cluster import Cluster
    from bottomk.kafka.settings import ClientSettings

    if not (app_id or output):
        raise ConfigError("name the app with app_id, or with its output topic")
    properties = {
        name: str(value).lower() if isinstance(value, bool) else str(value)
        for name, value in (kafka or {}).items()
    }
    app, storage = App.named(app_id, output or ""), _storage(memory, state_dir)
    cluster = Cluster(ClientSettings(bootstrap, properties))
    copy = StateCopy(cluster, app, storage, accept_loss)

    def read(_needs_of: NeedsOf | None) -> CounterStates:
        return copy.read() if storage.is_lasting else cluster.retrying(copy.update)

    return Counts(Stored(app.id, read), copy.close)


def count(
    source: PathName | Sequence[PathName] | ArrowStream | Iterable[Mapping[str, Any]],
    *,
    counters: Mapping[str, CounterKeywords] | None = None,
    seed: int = 0,
    max_cells: int = DEFAULT_MAX_CELLS,
    memory: int | str = "1GB",
    threads: int | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    quote: str | None = None,
    columns: Sequence[str] = (),
    **options: Unpack[CounterKeywords],
) -> Counts:
    """Counts files, a data frame, an Arrow stream or dicts, as `bottomk count` would.

    `counters` names several, for which `options` are the defaults. `format`, `encoding`,
    `delimiter`, `quote` and `columns` say how to read files.
    """
    shared = {name: value for name, value in options.items() if value is not None}
    plan = make_plan(shared, counters, seed=seed, max_cells=max_cells, default_grace=None)
    if encoding is not None:
        check_encoding(encoding)
    delimiter, quote = dialect_from({"delimiter": delimiter, "quote": quote})
    cells = columns_from({"columns": [columns] if isinstance(columns, str) else columns})
    file_options = FileOptions(format, encoding, delimiter, cells, quote)
    names, read = _inputs(source)
    tally, reading = count_files(plan, names, file_options, _say, read, _storage(memory), threads)
    totals = tally.totals
    if totals.rejected or totals.dropped or (totals.read and not totals.counted):
        reading.summarise((totals.late, totals.dropped) if plan.clocks else None)
    states = {each.counter.name: each for each in counter_states_from(plan, tally.stores)}
    return Counts(Stored.of(names[0] if len(names) == 1 else f"{len(names):,} files", states))


def _say(message: str) -> None:
    level = logging.INFO if message.startswith("Note: ") else logging.WARNING
    log.log(level, "%s", printable(message.removeprefix("Warning: ")))


def _inputs(source: Any) -> tuple[list[str], Read]:
    """The names of the inputs, and how to read one."""
    if isinstance(source, str | PathLike):
        source = [source]
    if isinstance(source, Sequence) and source and isinstance(source[0], str | PathLike):
        return paths_from([fspath(each) for each in source], _say), read_file
    if hasattr(source, "__arrow_c_stream__"):
        if not find_spec("pyarrow"):
            raise ConfigError("reading a frame needs pyarrow; install the extra bottomk[parquet]")
        from bottomk.records.files.tables.frames import read_frame

        return ["the frame"], lambda _name, _options, fields: read_frame(source, fields)
    if isinstance(source, Mapping | bytes) or not hasattr(source, "__iter__"):
        hint = "; collect it first" * hasattr(source, "collect")
        raise TypeError(
            "count takes paths, a data frame, an Arrow stream or an iterable of dicts, not "
            f"{type(source).__name__}{hint}"
        )
    return ["the dicts"], lambda _name, _options, fields: _read_dicts(iter(source), fields)


def _read_dicts(events: Iterator[Any], fields: Sequence[FieldPath]) -> Iterator[Chunk]:
    done = 0
    while batch := list(islice(events, _BATCH_ROWS)):
        for kind in set(map(type, batch)):
            if not issubclass(kind, Mapping):
                raise TypeError(f"each event must be a dict, not {kind.__name__}")
            if kind is not dict:
                batch = list(map(dict, batch))
        rows = np.arange(done + 1, (done := done + len(batch)) + 1)
        yield Chunk(records_of(batch, fields), rows, format="dicts")
