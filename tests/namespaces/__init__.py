"""Real programs on real devices, in network namespaces. `make test-root` runs them."""
