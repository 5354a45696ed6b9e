"""Times the losses beside other ways to compute them, for `kose check` and the benchmarks."""
