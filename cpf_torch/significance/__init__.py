"""A p-value for each feature, and what is significant at a family-wise error rate."""
