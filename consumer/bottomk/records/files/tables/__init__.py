"""Files with named columns: CSV, TSV and Parquet.

It may import the rest of `records`.
"""
