"""Generated traffic, and the check of the estimates against it."""
