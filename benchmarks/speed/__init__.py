"""Speed and memory beside peers, in one run, on the same data.

For a time "after start-up", one process runs the command on 1,000 records twice, and then on the
whole input. The second run's time is subtracted from the third's. Loading the kernels that only a
large input needs therefore counts.
"""
