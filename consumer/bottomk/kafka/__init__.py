"""Client plumbing: settings, requests, producing, group membership and errors.

It knows nothing of apps or counters, so it does not import `counting` or anything above that.
"""
