"""The way in for every source of measurements: its sensor, its frame, its clock and its faults."""
