"""Reads a bounded sample of each topic.

A topic that holds more than its part of the budget is read in slices, spread over the span, and
each record stands for the unread offsets around it. The rate and the partitions' loads by records
come from the offsets, so they stay exact unless transactions, compaction or conditions leave some
out. Brokers send whole batches, so more than the budget crosses the network.
"""
