"""What `watch` remembers of an output topic, and how it shows that.

Of `cli`, it may import `options` and `display`.
"""
