"""The real counting code under a seeded schedule of faults, with a model in place of Kafka."""
