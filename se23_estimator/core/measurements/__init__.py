"""One file for each kind of measurement: its residual, Jacobian by block and noise."""
