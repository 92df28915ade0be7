"""The made-up traffic of `bottomk demo`, and its table of estimates beside the truth.

Of `cli`, it may import only `display` and `options`.
"""
