"""Protobuf: its descriptors, and its messages as documents. It needs the `protobuf` extra.

Of `formats`, it may import `registry` and the modules that all formats share.
"""
