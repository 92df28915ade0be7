"""What commands do with files: read them, count or send their rows, and save sketches.

Of `cli`, it may import only `display` and `options`.
"""
