"""Tables and files to the Dataset; its schema and checks."""
