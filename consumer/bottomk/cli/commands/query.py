"""bottomk query: a command for each question, made from its fields."""

import inspect
import logging
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from bottomk.cli.options.declaring import Decorator, option, repeatable, together
from bottomk.cli.options.printing import form_from, form_options
from bottomk.cli.options.sources import FILE, Sources, files_argument, seed_options, source_options
from bottomk.counting.query import questions
from bottomk.counting.query.questions import QUESTIONS, Parameter, Question, parameters_of
from bottomk.errors import ConfigError
from bottomk.wall_clock import now_ms

if TYPE_CHECKING:
    from bottomk.counting.query.asking import Answer

log = logging.getLogger(__name__)

Given = Mapping[str, Any]
_TARGET = click.Path(dir_okay=False, path_type=Path)


def _ask(kind: type[Question], given: Given, sources: Sources, **others: Any) -> "Answer":
    from bottomk.counting.query.answers import answer

    texts = {
        each.name: value if each.is_repeatable else [str(value)]
        for each in parameters_of(kind).values()
        if (value := given[each.name]) is not None
    }
    question = kind.from_texts(texts, **others)
    return answer(question, sources.main(), now_ms(), lambda text: log.warning("%s", text))


def _print(answer: "Answer", given: Given) -> None:
    from bottomk.cli.display.printing import Printing, print_records

    assert answer.order
    form = form_from(given)
    order = answer.order._replace(open_first=answer.leads_with_open and form == "table")
    print_records(answer.records, Printing(form, order), answer.layouts)


def _ask_and_print(kind: type[Question], given: Given, sources: Sources) -> None:
    _print(_ask(kind, given, sources), given)


def _union(kind: type[Question], given: Given, sources: Sources) -> None:
    from bottomk.cli.files.saved import save_counter_states

    answer = _ask(kind, given, sources)
    if given["save"]:
        if answer.counter_state is None:
            raise ConfigError("--save keeps one union, so it cannot go with --every")
        save_counter_states(given["save"], [answer.counter_state()])
    _print(answer, given)


def _overlap(kind: type[Question], given: Given, sources: Sources) -> None:
    files, app_id = given["b_file"], given["b_app_id"]
    b_source = sources.of(files, app_id) if files or app_id else None
    _print(_ask(kind, given, sources, b_source=b_source), given)


def _export(kind: type[Question], given: Given, sources: Sources) -> None:
    from bottomk.cli.display.printing import print_json
    from bottomk.cli.files.exporting import check_export_target, save_export

    if given["save"]:
        check_export_target(given["save"])
        save_export(given["save"], _ask(kind, given, sources))
    elif sources.storage.is_lasting:
        # Nothing is printed until the cells on disk have proved to be whole.
        with tempfile.TemporaryFile() as spool:
            spool.writelines(_ask(kind, given, sources).lines())
            spool.seek(0)
            print_json(spool)
    else:
        print_json(_ask(kind, given, sources).lines())


class _Handling(NamedTuple):
    """What the command line adds to a question: files to read or write, and how to print."""

    run: Callable[[type[Question], Given, Sources], None] = _ask_and_print
    options: Decorator = form_options


_HANDLING: dict[type[Question], _Handling] = {
    questions.Union: _Handling(
        _union,
        together(
            form_options,
            option("--save", type=_TARGET, help="Also write the union's sketch to this file."),
        ),
    ),
    questions.Overlap: _Handling(
        _overlap,
        together(
            option("--b-file", type=FILE, multiple=True, help="Side b's cells. Repeatable."),
            option("--b-app-id", metavar="ID", help="Side b's app."),
            form_options,
        ),
    ),
    questions.Export: _Handling(
        _export,
        click.option(
            "--save",
            type=_TARGET,
            help="Write to this .parquet or .jsonl file.  [default: JSON Lines on standard output]",
        ),
    ),
}


def _despite_damage(run: Callable[[Sources], None], given: Given) -> None:
    """Damaged cells on disk are deleted when they are found, so a second try reads them anew."""
    from bottomk.counting.cells.cell_file import DamagedCache

    with Sources(given) as sources:
        try:
            return run(sources)
        except DamagedCache as damage:
            if not sources.storage.is_lasting:
                raise
            log.warning("%s; reading them from Kafka again", damage)
    with Sources(given) as sources:
        return run(sources)


def _option(parameter: Parameter) -> Decorator:
    if parameter.form == "flag":
        return option(parameter.flag, is_flag=True, help=parameter.help)
    settings: dict[str, Any] = {"metavar": parameter.metavar, "help": parameter.help}
    if parameter.is_repeatable:
        separator = "," if parameter.form == "fields" else ";"
        return repeatable(parameter.flag, separator=separator, **settings)
    return option(parameter.flag, **settings)


def _command(kind: type[Question]) -> click.Command:
    """A parameter that is required is a word after the files."""
    handling, parameters = _HANDLING.get(kind, _Handling()), parameters_of(kind).values()
    words = [each for each in parameters if each.is_required]
    arguments = files_argument
    if words:
        metavar = " ".join(["[FILE]...", *(each.metavar or "" for each in words)])
        arguments = click.argument("files", nargs=-1, required=True, metavar=metavar)

    def run(**given: Any) -> None:
        if words:
            paths, context = list(given["files"]), click.get_current_context()
            given |= {each.name: paths.pop() if paths else None for each in reversed(words)}
            given["files"] = [FILE.convert(path, None, context) for path in paths]
        _despite_damage(partial(handling.run, kind, given), given)

    options = [_option(each) for each in parameters if not each.is_required]
    examples = "".join(f"\n  bottomk query {kind.name} {each}" for each in kind.examples)
    heading = "Examples" if len(kind.examples) > 1 else "Example"
    command = click.command(kind.name, help=f"{inspect.getdoc(kind)}\n\n\b\n{heading}:{examples}")
    return command(
        together(arguments, source_options, seed_options, *options, handling.options)(run)
    )


@click.group(commands=list(map(_command, QUESTIONS)))
def query() -> None:
    """Ask about stored cells, in saved files or in an app's state topic.

    \b
    Example:
      bottomk query union -b localhost:9092 --output visitors --from 7d
    """
