"""Benchmarks and long studies. Run each as `python -m bench.NAME`."""
