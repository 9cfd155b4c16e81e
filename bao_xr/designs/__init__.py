"""The ways to weigh a study. ``choose.py`` picks one, and nothing else asks which."""
