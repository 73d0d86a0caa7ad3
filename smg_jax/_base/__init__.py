"""Checks, dtypes, warnings and other helpers that know nothing of training."""
