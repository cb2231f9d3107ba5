"""The one update, its two gains, the funnel and its barrier, and the paper's Algorithm 1."""
