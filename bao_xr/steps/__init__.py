"""A file or a folder for each verb of the chain."""
