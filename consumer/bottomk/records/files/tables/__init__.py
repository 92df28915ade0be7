"""Files with named columns: CSV, Parquet and Avro containers.

It may import the rest of `records`.
"""
