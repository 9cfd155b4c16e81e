"""The ``balance`` step."""
