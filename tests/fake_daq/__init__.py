"""A stateful stand-in for the NI-DAQmx driver, under the real nidaqmx classes. It proves nothing of the real driver."""
