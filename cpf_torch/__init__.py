"""Variable selection with a controlled false discovery rate."""
