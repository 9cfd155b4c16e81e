"""Iterated regressions, which augment weights and give their influence, for every design."""
