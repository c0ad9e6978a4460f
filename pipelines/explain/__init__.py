"""The explain command: which records made the traffic change between two spans of time."""
