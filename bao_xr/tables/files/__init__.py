"""Users' files to a table."""
