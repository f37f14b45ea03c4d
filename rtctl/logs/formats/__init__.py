"""Readers of other tools' files. Each returns sheets: columns as they were found, with time not yet understood."""
