"""SparseNet, the default model."""
