"""What the steps that estimate return."""
