"""What the tests and the benchmarks share: inputs, stations, servers and judges."""
