"""The ``msm`` step."""
