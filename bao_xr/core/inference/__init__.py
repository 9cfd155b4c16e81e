"""Resampling and covariances, for every design."""
