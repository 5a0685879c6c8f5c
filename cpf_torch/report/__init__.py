"""Findings as a terminal answer, figures, a web page and files."""
