"""The serial wire protocol and the device's side of it."""
