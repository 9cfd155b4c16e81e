"""The statistics of weighing path by path."""
