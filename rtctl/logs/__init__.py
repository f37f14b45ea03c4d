"""Writing and reading our logs, and reading other tools'."""
