"""Messages into the estimator, alike in the node and in an offline run."""
