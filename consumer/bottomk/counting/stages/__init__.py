"""The count stage and the merge stage, and counting a file without either.

A stage yields effects and does no I/O. It may import all of `counting` but `query`.
"""
