"""Fetches the records of the partitions that a group member is given, in batches.

`native` does so with no Python object for a record, and `python_client` where that cannot run.
"""
