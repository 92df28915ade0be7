"""Sketches: hashing, sizing, intervals, overlaps and the byte format.

It may import only the kernels and `errors`.
"""
