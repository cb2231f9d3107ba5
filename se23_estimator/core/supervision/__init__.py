"""Around the filter: admitting input, the history and its replay, status and output."""
