"""Users' tables to a study."""
