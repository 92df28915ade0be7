"""The process behind `serve`: the question layer over HTTP.

One thread keeps the state current, a few others answer from it, and aiohttp does the rest.
"""
