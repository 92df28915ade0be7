"""Fuzz one target: `python -m scripts.fuzz TARGET [--seconds N]`. Needs atheris.

Kernels run compiled, with bounds checks. With --interpreted they run as Python, which is slower
but lets their branches guide the search. A failing input is saved in the current directory; add
it to tests/records/test_fuzz_finds.py.
"""

import argparse
import logging
import os
import sys
import tempfile
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.fuzz", description=__doc__)
    parser.add_argument(
        "target",
        choices=[
            "expression",
            "json",
            "value",
            "row",
            "msgpack",
            "log",
            "address",
            "table",
            "container",
            "time",
            "avro",
            "protobuf",
        ],
    )
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--interpreted", action="store_true")
    arguments = parser.parse_args()
    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    logging.disable(logging.WARNING)

    import atheris

    with atheris.instrument_imports(include=["bottomk.records", "bottomk.counting.plan"]):
        from scripts.fuzz import targets
    if arguments.interpreted:
        from scripts.fuzz.interpreting import interpret_kernels

        for function in interpret_kernels():
            atheris.instrument_func(function)

    check, examples = targets.TARGETS[arguments.target]
    with tempfile.TemporaryDirectory() as corpus:
        for number, example in enumerate(examples):
            # This also compiles the kernels, which must not count as a slow input.
            check(example)
            Path(corpus, str(number)).write_bytes(example)
        limits = [f"-max_total_time={arguments.seconds}", "-max_len=400", "-timeout=60"]
        atheris.Setup([sys.argv[0], *limits, corpus], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
