"""Counters, windows, cells and the two stages. No I/O: the time comes in as an argument."""
