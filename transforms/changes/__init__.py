"""Finds changes in traffic from rows alone. Only `detect_changes` needs Beam."""
