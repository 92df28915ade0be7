"""Formats in which a record is a line with fixed columns: CSV and access logs.

Of `formats`, it may import only the modules that all formats share.
"""
