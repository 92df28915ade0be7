"""What the state topic and the offset commits hold, and how that is encoded.

Of `counting`, it may import `plan` and `cells`.
"""
