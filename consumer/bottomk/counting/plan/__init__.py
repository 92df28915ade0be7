"""What to count: counters, overlaps and the calendar of their windows, checked and fixed.

It imports no other package of `counting`.
"""
