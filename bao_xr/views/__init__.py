"""The public address of the widget's class."""
