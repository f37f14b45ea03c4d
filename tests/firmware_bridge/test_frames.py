import itertools

from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import messages
from firmware_bridge.frames import MAX_PAYLOAD, OVERHEAD_BYTES, Decoder, encode
from tests.firmware_bridge.devices import identity

frames = st.tuples(st.integers(0, 255), st.integers(0, 0xFFFF), st.binary(max_size=MAX_PAYLOAD))
noise = st.lists(
    st.binary(max_size=40)
    | st.builds(lambda byte, count: bytes([byte]) * count, st.integers(0, 255), st.integers(240, 2000))
    | st.builds(lambda frame, cut: encode(*frame)[:-2][:cut], frames, st.integers(0, 300)),
    max_size=6,
).map(b"".join)
cuts = st.lists(st.integers(0, 2500), max_size=20)


def pieces(data, cuts):
    return [data[start:end] for start, end in itertools.pairwise([0, *sorted(cuts), None])]


def test_a_frame_is_what_the_manual_says():
    """The CRC is worked bit by bit here, and the COBS by hand."""
    crc = 0xFFFFFFFF
    for byte in bytes([6, 2, 1, 5, 0, 0, 0]):
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
    tail = (crc ^ 0xFFFFFFFF).to_bytes(4, "little")
    assert encode(messages.READ, 0x0102, bytes([5, 0, 0, 0])) == bytes([0, 5, 6, 2, 1, 5, 1, 1, 5, *tail, 0])


@given(noise, frames, cuts)
def test_the_decoder_finds_the_frame_after_any_noise_in_any_pieces(noise, frame, cuts):
    decoder, found, encoded = Decoder(), [], encode(*frame)
    for piece in pieces(noise + encoded, cuts):
        found += decoder.feed(piece)
        assert len(decoder.unfinished) <= MAX_PAYLOAD + OVERHEAD_BYTES
    assert found[-1] == frame
    assert len(encoded) == len(frame[2]) + OVERHEAD_BYTES


def test_each_device_finds_the_frame_after_any_noise_in_any_pieces(make_device):
    device = make_device(identity())

    @given(noise, st.integers(0, 0xFFFF), st.binary(max_size=MAX_PAYLOAD), cuts)
    def check(noise, sequence, padding, cuts):
        said = b"".join(map(device.exchange, pieces(noise + encode(messages.HELLO, sequence, padding), cuts)))
        assert Decoder().feed(said)[-1][:2] == (messages.IDENTITY, sequence)

    check()


def test_no_flipped_bit_gets_through(make_device):
    device, frame = make_device(identity()), encode(messages.HELLO, 7, bytes(range(12)))
    for bit in range(8, 8 * len(frame) - 8):
        flipped = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        assert device.exchange(flipped) == b""
    assert device.exchange(frame)


def test_a_frame_that_is_too_long_is_dropped(make_device):
    assert make_device(identity()).exchange(encode(messages.HELLO, 1, bytes(MAX_PAYLOAD + 1))) == b""
