"""Event times: the spellings that are read, and time zones.

Of `records`, it may import only `batch`.
"""
