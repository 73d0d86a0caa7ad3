"""Speed and convergence measurements. Run them with `python -m benchmarks`."""
