"""Plots, the report and the scope."""
