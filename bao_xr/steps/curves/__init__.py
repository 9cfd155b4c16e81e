"""The ``curves`` step."""
