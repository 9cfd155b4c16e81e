"""The statistics of following strategies over time."""
