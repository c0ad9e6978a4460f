"""Speed and memory beside peers, in one run, on the same data."""
