"""Summaries, plots and the widget. No statistics."""
