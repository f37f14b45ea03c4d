"""What a controller does to a rig, worked out without running it."""
