"""The output records, made from cells.

Of `counting`, it may import `plan`, `cells` and `state`.
"""
