"""The scope's window. It needs the `scope` extra, and knows nothing of the run behind it."""
