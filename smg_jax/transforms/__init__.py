"""Plain optax transformations."""
