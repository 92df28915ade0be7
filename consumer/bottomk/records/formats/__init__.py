"""One decoder for each format of a message. A new one goes here, and is listed in `decoders`.

It may import `batch`, `fields` and `times`, but not `files`.
"""
