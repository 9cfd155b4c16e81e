"""The design that follows strategies over time."""
