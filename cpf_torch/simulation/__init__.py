"""Simulated data, and the error rates that an analysis reaches on planted effects."""
