"""The explorer, which drives the steps."""
