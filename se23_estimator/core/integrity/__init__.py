"""The bound on the true error, and the diagnosis of a wrong set-up."""
