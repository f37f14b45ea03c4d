"""Linear models with exact delays, their sampling and uncertainty, and the rig file."""
