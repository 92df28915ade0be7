"""Records that need a schema: their frames, the registry's client, and the one decoder.

`avro` and `protobuf` plug into it, and it imports neither.
"""
