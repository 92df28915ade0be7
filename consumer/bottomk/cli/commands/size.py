"""bottomk size"""

from typing import Any

import click

from bottomk.cli.options.counter import size_options


@click.command()
@size_options
def size(epsilon: float | None, delta: float | None, k: int | None, sketch: Any) -> None:
    """Show the sketch size for an error bound, beside the paper's bounds.

    \b
    Example:
      bottomk size --epsilon 0.005 --delta 0.001
    """
    from rich.filesize import decimal

    from bottomk.sketch import sizing
    from bottomk.sketch.codec import encoded_size
    from bottomk.sketch.pool import full_buffer_bytes

    delta = sizing.DEFAULT_DELTA if delta is None else delta
    shape = sizing.choose_shape(sketch or "bottom-k", epsilon, delta, k)
    epsilon = sizing.least_epsilon(shape, delta) if k else epsilon or sizing.DEFAULT_EPSILON
    repetitions, each = sizing.repetition_sizes(epsilon, delta)
    chernoff = sizing.chernoff_k(epsilon, delta)
    click.echo(
        f"An error within {100 * epsilon:.3g}%, with probability {100 * (1 - delta):.12g}%:\n\n"
        f"  k = {shape.k:,} ({shape.kind}, from exact tails)\n"
        f"  at most {decimal(encoded_size(shape.k))} stored and "
        f"{decimal(full_buffer_bytes(shape))} in memory; a smaller set takes less\n\n"
        f"The paper's bounds for the same:\n\n"
        f"  one sketch, by Chernoff:  k = {chernoff:,} ({decimal(8 * chernoff)})\n"
        f"  independent repetitions:  {repetitions} sketches of {each:,} "
        f"({decimal(8 * repetitions * each)})"
    )
