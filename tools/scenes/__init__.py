"""Made scenes and faults, which the tests and the benchmark share."""
