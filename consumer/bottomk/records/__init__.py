"""From the bytes of messages and files to columns, one for each wanted field.

It has no Kafka client, and may import `sketch` and the kernels.
"""
