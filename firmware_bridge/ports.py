"""The host's end of the wire. Every failure is an OSError."""

import os
import select
import socket
import sys
import time
from contextlib import suppress
from typing import Protocol
from urllib.parse import urlsplit

import serial

from firmware_bridge.frames import MAX_PAYLOAD, wire_time_s

CHUNK_BYTES = 4096
_CONNECT_TIMEOUT_S = 5.0
_POLL_S, _WRITE_SLACK_S = 0.001, 0.05
BOOT_S = 2.0  # an Arduino's bootloader starts the sketch within this time, if nothing is sent to it


class Port(Protocol):
    def read(self, timeout_s: float) -> bytes:
        """Whatever has come, as soon as anything has. It may give nothing before the time is up."""

    def write(self, data: bytes) -> None:
        """What does not fit in the driver's buffer is lost, as on a wire. A tick must never block."""

    def close(self) -> None: ...


class SocketPort:
    """pyserial's own socket:// leaves Nagle's delay on, reports one waiting byte for any, and takes 0.3 s to close."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)
        self.connection = connection

    def read(self, timeout_s: float) -> bytes:
        if not select.select([self.connection], [], [], timeout_s)[0]:
            return b""
        if data := self.connection.recv(CHUNK_BYTES):
            return data
        raise OSError("the connection was closed")

    def write(self, data: bytes) -> None:
        try:  # noqa: SIM105 (suppress() is slow)
            self.connection.send(data)
        except BlockingIOError:
            pass

    def close(self) -> None:
        self.connection.close()


class PyserialPort:
    """Its timeouts stay fixed, since changing one sets the whole port up again.

    On Windows a write lasts until the bytes have left, and is cut short by its timeout.
    """

    def __init__(self, port: serial.Serial) -> None:
        self._port = port

    def read(self, timeout_s: float) -> bytes:
        waiting = self._port.in_waiting
        return self._port.read(waiting or 1) if waiting or timeout_s > 0 else b""

    def write(self, data: bytes) -> None:
        try:  # noqa: SIM105
            self._port.write(data)
        except serial.SerialTimeoutException:
            pass

    def close(self) -> None:
        self._port.close()


class PosixPort(PyserialPort):
    """Set up by pyserial, and then used through its descriptor, which allows a timeout for each read."""

    def __init__(self, port: serial.Serial) -> None:
        super().__init__(port)
        self._descriptor = port.fileno()

    def read(self, timeout_s: float) -> bytes:
        if not select.select([self._descriptor], [], [], timeout_s)[0]:
            return b""
        if data := os.read(self._descriptor, CHUNK_BYTES):
            return data
        raise OSError("the port has gone, or another program is reading it")

    def write(self, data: bytes) -> None:
        try:  # noqa: SIM105
            os.write(self._descriptor, data)
        except BlockingIOError:
            pass


def is_socket(url: str) -> bool:
    return url.lower().startswith("socket://")


def _has_modem_lines(port: serial.Serial) -> bool:
    """A pseudo-terminal has none."""
    try:
        return port.cts is not None
    except OSError:
        return False


def open_port(url: str, baud_rate: int) -> Port:
    """`url` is a port's name, or anything that pyserial's serial_for_url takes."""
    try:
        if is_socket(url):
            parts = urlsplit(url)
            if not (parts.hostname and parts.port):
                raise ValueError("write it as socket://HOST:PORT")
            return SocketPort(socket.create_connection((parts.hostname, parts.port), _CONNECT_TIMEOUT_S))
        write_timeout_s = _WRITE_SLACK_S + wire_time_s(MAX_PAYLOAD, baud_rate)
        port = serial.serial_for_url(url, baud_rate, timeout=_POLL_S, write_timeout=write_timeout_s, exclusive=True)
    except Exception as error:  # pyserial also lets ValueError and termios.error through
        raise OSError(getattr(error, "strerror", None) or str(error)) from None
    if type(port) is serial.Serial and _has_modem_lines(port):
        time.sleep(BOOT_S)  # opening the port raised DTR, which resets an Arduino
    if sys.platform == "win32" or type(port) is not serial.Serial:
        return PyserialPort(port)
    with suppress(ValueError, NotImplementedError):
        port.set_low_latency_mode(True)  # an FTDI adapter otherwise holds bytes back for 16 ms
    return PosixPort(port)
