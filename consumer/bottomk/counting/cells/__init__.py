"""Cells: routing records to them, holding their sketches, and combining them into windows.

Of `counting`, it may import only `plan`.
"""
