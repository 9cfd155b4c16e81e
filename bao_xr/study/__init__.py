"""The Dataset: its schema, settings and seals."""
