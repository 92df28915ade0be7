"""Reads files, as people really save them, into the same columns that messages decode to.

It may import the rest of `records`.
"""
