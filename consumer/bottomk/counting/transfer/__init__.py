"""Taking an app's state out, and putting state in: backup, restore and backfill.

Of `counting`, it may import all the others.
"""
