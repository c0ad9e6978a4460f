"""Notices: what they say, and how they reach each receiver."""
