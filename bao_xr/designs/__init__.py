"""The ways to weigh a study. ``fit.design_for`` chooses one, and nothing else asks which."""
