"""Cells: routing records to them, counter_state their sketches, and combining them into windows.

Of `counting`, it may import only `plan`.
"""
