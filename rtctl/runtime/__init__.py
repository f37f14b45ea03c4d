"""The clock, the loop, the supervisor, experiments and replay."""
