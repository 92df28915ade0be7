"""One decoder for each format of a message. A new format goes here.

It may import `batch`, `fields` and `times`, but not `files`.
"""
