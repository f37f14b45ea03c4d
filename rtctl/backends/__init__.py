"""What the loop reads and writes: a simulator, a serial device or an NI-DAQ card."""
