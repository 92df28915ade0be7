"""The time that the commands and the poll loop hand to the counting code."""

import time


def now_ms() -> int:
    return time.time_ns() // 1_000_000
