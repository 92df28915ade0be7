"""The command line. A command imports what it needs when it runs, so that --help is quick.

It may import any other package. Nothing imports it.
"""
