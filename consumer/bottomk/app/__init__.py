"""An app as it exists in Kafka, running or not: its names, topics and stored state.

It may import `kafka`, `counting` and the packages below them, but not `worker`.
"""
