"""Text for people: keys, numbers, and messages that name settings."""
