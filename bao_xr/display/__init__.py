"""Tables and plots of labelled arrays. They know no design, step or result."""
