import io
import os

from rtctl.errors import TripError
from rtctl.runtime.companion import portable
from rtctl.runtime.link import GONE, Link


def test_sending_never_waits_and_all_arrives_in_order():
    incoming, outgoing = os.pipe()
    link, received = Link(io.BufferedReader(io.FileIO(incoming)), io.FileIO(outgoing, "w")), []
    messages = [("rows", bytes([size % 256]) * size) for size in range(0, 40_000, 777)]
    for message in messages:
        link.send(*message)
    assert link.backlog_bytes > 500_000
    listener = link.listen(received.append)
    link.drain(60.0)
    link.hang_up()
    link.send("to nobody")
    listener.join()
    assert received == [*messages, GONE] and not link.backlog_bytes


def test_an_exception_that_cannot_travel_keeps_its_words():
    class Local(Exception):
        pass

    assert repr(portable(Local("too hot"))) == "RuntimeError('Local: too hot')"
    assert portable(TripError("too-hot", "Let it cool.")).cause == "too-hot"
