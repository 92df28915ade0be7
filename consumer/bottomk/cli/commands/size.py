"""bottomk size"""

from typing import TYPE_CHECKING, Any

import click

from bottomk.cli.options.counter import size_options
from bottomk.cli.options.declaring import option
from bottomk.cli.options.storage import memory_option

if TYPE_CHECKING:
    from bottomk.sketch.shape import Shape


@click.command()
@size_options
@option("--groups", type=click.IntRange(1, 10**12), metavar="N", help="The number of groups.")
@option(
    "--keys",
    type=click.IntRange(1),
    metavar="N",
    help="Distinct keys of one group in one hop.  [default: enough to fill the sketch]",
)
@option("--window", metavar="LENGTH", help="As for `run`.")
@option("--hop", metavar="LENGTH", help="As for `run`.")
@option("--cumulate", metavar="STEP", help="As for `run`.")
@option("--retain", metavar="DURATION", help="As for `run`.")
@option("--keep-events", type=int, metavar="N", help="As for `run`.")
@memory_option
def size(
    epsilon: float | None,
    delta: float | None,
    k: int | None,
    sketch: Any,
    groups: int | None,
    keys: int | None,
    memory: int,
    **times: Any,
) -> None:
    """Show the sketch size for an error bound, and the memory and disk that a counter needs.

    \b
    Example:
      bottomk size --epsilon 0.005 --delta 0.001
      bottomk size --groups 50 --window 1d --retain 400d
    """
    from rich.filesize import decimal

    from bottomk.sketch import sizing
    from bottomk.sketch.codec import encoded_size
    from bottomk.sketch.pool import full_buffer_bytes

    delta = sizing.DEFAULT_DELTA if delta is None else delta
    shape = sizing.choose_shape(sketch or "bottom-k", epsilon, delta, k)
    epsilon = sizing.least_epsilon(shape, delta) if k else epsilon or sizing.DEFAULT_EPSILON
    repetitions, each = sizing.repetition_sizes(epsilon, delta)
    times = {name: text for name, text in times.items() if text is not None}
    needs = _needs(shape, groups or 1, keys, times, memory) if groups or keys or times else ""
    chernoff = sizing.chernoff_k(epsilon, delta)
    click.echo(
        f"An error within {100 * epsilon:.3g}%, with probability {100 * (1 - delta):.12g}%:\n\n"
        f"  k = {shape.k:,} ({shape.kind}, from exact tails)\n"
        f"  at most {decimal(encoded_size(shape.k))} stored and "
        f"{decimal(full_buffer_bytes(shape))} in memory; a smaller set takes less\n\n"
        f"{needs}The paper's bounds for the same:\n\n"
        f"  one sketch, by Chernoff:  k = {chernoff:,} ({decimal(8 * chernoff)})\n"
        f"  independent repetitions:  {repetitions} sketches of {each:,} "
        f"({decimal(8 * repetitions * each)})"
    )


def _needs(
    shape: "Shape", groups: int, keys: int | None, times: dict[str, Any], memory: int
) -> str:
    from rich.filesize import decimal

    from bottomk.counting.cells.sizing import PROCESS_BYTES, footprint
    from bottomk.counting.plan.options import DEFAULT_MAX_CELLS, make_plan
    from bottomk.wall_clock import now_ms

    (counter,) = make_plan({"k": shape.k, "sketch": shape.kind, **times}).counters
    found = footprint(counter, groups, keys or shape.k, now_ms())
    in_memory = min(found.memory_bytes, max(memory, found.index_bytes + memory // 2))
    lines = [
        f"A counter of {found.cells:,} cells, on one worker. Several workers share the cells.\n",
        f"  memory:       up to {decimal(PROCESS_BYTES + in_memory)}, "
        f"of which the process itself takes {decimal(PROCESS_BYTES)}",
        f"  disk:         {decimal(found.stored_bytes)}, and at most twice that",
        f"  state topic:  {decimal(found.stored_bytes)} for each replica, and up to about five "
        "times that",
    ]
    if found.memory_bytes <= memory:
        lines[2] += "; none without --state-dir, since the cells fit in --memory"
    if found.cells > DEFAULT_MAX_CELLS:
        lines.append(f"  It needs --max-cells above the default of {DEFAULT_MAX_CELLS:,}.")
    return "\n".join(lines) + "\n\n"
