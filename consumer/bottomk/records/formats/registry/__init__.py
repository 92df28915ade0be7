"""Schema Registry: its settings, its client, and the framing that names a schema.

The formats import it, and it imports none of them.
"""
