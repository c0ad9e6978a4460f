"""Reads the spans that explain compares, from files or from a topic."""
