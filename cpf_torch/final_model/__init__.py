"""The final model: one regression on what was found, for effect sizes, interactions and predictions.

It is fitted after the selection, to the real columns alone, and always on the CPU.
"""
