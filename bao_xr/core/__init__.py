"""The statistics, on NumPy arrays only."""
