"""Lines of text, whose fields are the groups of a pattern."""
