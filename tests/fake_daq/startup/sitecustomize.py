"""With this folder on PYTHONPATH, every Python that a test starts reaches the test's fake card, the guardian too."""

import os

if address := os.environ.get("RTCTL_FAKE_DAQ"):
    import nidaqmx.utils

    from tests.fake_daq.interpreter import remote_interpreter

    _interpreter = remote_interpreter(address)
    nidaqmx.utils._select_interpreter = lambda *_, **__: _interpreter
