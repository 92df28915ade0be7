"""Health checks and Prometheus metrics, served from what the poll loop has recorded.

It calls no Kafka client, and imports nothing else from `worker`.
"""
