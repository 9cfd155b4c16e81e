"""Parse, check and evaluate users' formulas."""
