"""Where a file's bytes come from: folders, globs, zip archives and compressed streams.

Of `files`, it may import only `chunk`.
"""
