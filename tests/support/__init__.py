"""Real servers and processes for the tests, the drill and the benchmark. All listen on loopback."""
