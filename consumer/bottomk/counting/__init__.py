"""The counting logic. It has no Kafka client and no clock: both come in as arguments.

It may import `records`, `sketch` and the kernels.
"""
