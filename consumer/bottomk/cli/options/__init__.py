"""Options that several commands share, from flags, variables and the TOML file.

Of `cli`, it may import only `display`.
"""
