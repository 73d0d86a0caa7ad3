"""Orders, permutations and keys."""
