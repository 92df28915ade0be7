"""Clients, topics, the poll loop and the embedded broker."""
