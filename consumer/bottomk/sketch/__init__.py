"""Sketches: hashing, sizing, intervals, overlaps and the byte format. No Kafka."""
