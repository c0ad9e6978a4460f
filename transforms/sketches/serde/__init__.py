"""Sketches as bytes, and back."""
