"""Read tables from files, and from other libraries."""
