"""Workarounds for the compiler. Each gives its reason and the JAX releases that need it."""
