"""The process behind `bottomk run`: start-up, the poll loop and its two readers.

It connects the stages of `counting` to Kafka, and may import everything but `cli`.
"""
