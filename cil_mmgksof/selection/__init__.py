"""The choice of a model and its weights, by views that were left out."""
