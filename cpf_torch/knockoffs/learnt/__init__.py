"""Samplers that are trained by gradient descent. They are Lightning modules, and so are imported at first use."""
