"""Answers from stored cells, whether they come from a state topic or a saved file.

It may import all of `counting` but `stages`.
"""
