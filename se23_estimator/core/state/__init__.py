"""What is estimated: named blocks, their values and their covariance."""
