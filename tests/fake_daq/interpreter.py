"""What nidaqmx calls in place of the driver's library. It passes each call to the card, in this process or another."""

import threading
from multiprocessing.connection import Client

from nidaqmx.errors import DaqError


class Interpreter:
    def __init__(self, call):
        self._call = call

    def __getattr__(self, name):
        def method(*arguments):
            code, result = self._call(name, arguments)
            if code:
                raise DaqError(result, code)
            return result

        return method

    def internal_get_last_created_chan(self):
        return None

    def read_analog_f64(self, task, count, timeout, fill_mode, array):
        array[:] = self.read_volts(task, timeout)
        return array, count

    def read_analog_scalar_f64(self, task, timeout):
        return self.read_volts(task, timeout)[0]

    def read_digital_lines(self, task, count, timeout, fill_mode, array):
        array[:] = self.read_levels(task)
        return array, count, 1


def remote_interpreter(address):
    connection, lock = Client(address), threading.Lock()

    def call(name, arguments):
        with lock:
            connection.send((name, arguments))
            return connection.recv()

    return Interpreter(call)
