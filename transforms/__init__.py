"""Beam transforms that estimate frequency moments."""
