"""The low-rank model and the outcome families."""
