"""The designs that balance residuals: by path, and pooled."""
