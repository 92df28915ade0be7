"""Event times: the spellings that are read, time zones, and the clock that reads a column."""
