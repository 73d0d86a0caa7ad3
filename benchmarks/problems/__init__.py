"""The data, models and training jobs that all benchmarks draw on."""
