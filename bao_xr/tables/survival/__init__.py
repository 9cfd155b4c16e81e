"""Events: reading them, ending follow-up at them, and cutting records into periods."""
