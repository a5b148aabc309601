"""The command `jaxscreen-bench`. The races in a clone's `benchmarks/` share its harness."""
