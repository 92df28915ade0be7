"""From bytes to keys, groups and times; one module a format. No Kafka client."""
