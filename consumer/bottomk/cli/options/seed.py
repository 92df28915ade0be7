"""The options that give an app's seed to a command that takes its counters as they are stored."""

from pathlib import Path

from bottomk.cli.options.declaring import option, together

seed_options = together(
    option("--seed", metavar="INTEGER", help="The seed of the app's workers.  [default: 0]"),
    option("--seed-file", type=Path, metavar="FILE", help="File that holds the seed."),
)
