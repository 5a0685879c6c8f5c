"""Many replicates of many experiments, with their tables and figures."""
