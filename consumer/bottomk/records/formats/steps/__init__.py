"""What Avro and Protobuf share to read a batch with a kernel: a schema becomes a table of steps.

The format's library is the reference, and reads every record that the kernel is unsure of.
"""
