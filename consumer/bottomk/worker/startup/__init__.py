"""What a worker settles before it joins: its topics, the app's manifest, and where to resume.

Of `worker`, it imports only the options.
"""
