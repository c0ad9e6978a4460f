"""Finds changes in traffic. It knows rows, and nothing of pages or Kafka."""
