"""Reads a bounded sample of each topic."""
