"""Avro: its schemas, its logical types and its reader. It needs the `avro` extra.

Of `formats`, it may import `registry` and the modules that all formats share.
"""
