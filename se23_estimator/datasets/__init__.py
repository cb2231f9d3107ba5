"""ASL folders, the simulated flight, made features and bags."""
