"""Fields of a record: following their paths, cleaning their values and testing conditions.

It does not import `formats` or `files`.
"""
