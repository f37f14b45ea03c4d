"""The controller as data, and the code that steps it."""
