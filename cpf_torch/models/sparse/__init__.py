"""SparseNet, the default model. docs/sparsenet.md states its model, prior and algorithm in equations.

Its constants bear on power and speed, and none on the knockoff filter's FDR. Those that are not derived
were chosen on simulations.
"""
