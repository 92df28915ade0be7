"""The expression language: paths into a record, functions and conditions, evaluated on columns.

Text is parsed into a tree, the tree is bound to a counter's options, and a scope evaluates it.
It does not import `formats` or `files`.
"""
