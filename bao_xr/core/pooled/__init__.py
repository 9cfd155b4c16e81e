"""The statistics of weighing all units against a model's terms."""
