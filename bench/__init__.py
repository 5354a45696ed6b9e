"""Benchmarks and studies. Run them from the repository's root, as `python -m bench.<name>`."""
