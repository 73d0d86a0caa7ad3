"""Shuffled training: orders, one epoch, `fit` and `sweep`."""
