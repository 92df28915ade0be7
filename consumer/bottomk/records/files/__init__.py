"""From files, as people really save them, to the same columns that messages decode to.

It may import the rest of `records`.
"""
