"""The lag command: why a consumer group is behind."""
