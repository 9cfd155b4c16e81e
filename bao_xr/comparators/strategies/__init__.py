"""What the comparators need on a fit by strategy."""
