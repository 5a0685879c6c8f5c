"""The paper's networks as Lightning modules, and the parts of their training."""
