"""Credible sets: a sum of single effects, and the sets of columns that each effect may lie on."""
