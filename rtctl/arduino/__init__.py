"""A rig as an Arduino sketch.

`wiring` gives each signal a pin of one of the `chips`, `avr` works out an Uno's or a Mega's registers, `memory` shares
out the RAM, and `sketch` fills in templates/ and puts firmware_bridge's C beside them.
"""
