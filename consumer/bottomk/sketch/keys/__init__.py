"""From Python values, numpy arrays and Arrow columns to 64-bit keys.

It may import `sketch.hashing`, `sketch.texts` and the kernels.
"""
