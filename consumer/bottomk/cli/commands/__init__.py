"""One file for each command: its options, its help and the calls that do its work.

It may import the other packages of `cli`, and everything below `cli`.
"""
