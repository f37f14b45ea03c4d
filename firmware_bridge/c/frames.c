#include "frames.h"

#include "board.h"

/* A board with few channels may lower this with -D to the size of its IDENTITY, or of its TICK if that is longer. */
#ifndef FIRMWARE_MAX_SENT_PAYLOAD
#define FIRMWARE_MAX_SENT_PAYLOAD MAX_PAYLOAD
#endif

/* A body is shorter than COBS's longest run of 254 bytes, so both directions work in place. The first two bytes of
 * the buffer are for the leading zero and the first distance. */
#define BODY_START 2
static uint8_t outgoing[BODY_START + FRAME_HEAD + FIRMWARE_MAX_SENT_PAYLOAD + FRAME_CRC + 1];
static size_t outgoing_count;

uint64_t get_unsigned(const uint8_t *at, size_t bytes) {
    uint64_t value = 0;
    while (bytes--) value = value << 8 | at[bytes];
    return value;
}

int32_t as_signed(uint32_t bits) {
    return bits <= INT32_MAX ? (int32_t)bits : -(int32_t)~bits - 1;
}

int32_t get_count(const uint8_t *at) {
    return as_signed((uint32_t)get_unsigned(at, 4));
}

uint32_t crc32_of(const uint8_t *bytes, size_t count) {
    uint32_t crc = UINT32_MAX;
    while (count--) {
        crc ^= *bytes++;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? UINT32_C(0xEDB88320) : 0);
    }
    return ~crc;
}

bool frame_decode(frame_decoder *decoder, uint8_t byte, frame *whole) {
    uint8_t *bytes = decoder->bytes;
    size_t count = decoder->count;
    if (byte) {
        if (count < sizeof decoder->bytes) bytes[count] = byte;
        if (count <= sizeof decoder->bytes) decoder->count++;
        return false;
    }
    decoder->count = 0;
    if (count < 1 + FRAME_HEAD + FRAME_CRC || count > sizeof decoder->bytes) return false;

    size_t at = 0;
    while (at < count) {
        size_t distance = bytes[at];
        bytes[at] = 0;
        at += distance;
    }
    const uint8_t *body = bytes + 1;
    size_t checked = count - 1 - FRAME_CRC;
    if (at != count || crc32_of(body, checked) != get_unsigned(body + checked, FRAME_CRC)) return false;
    whole->kind = body[0];
    whole->sequence = (uint16_t)get_unsigned(body + 1, 2);
    whole->payload = body + FRAME_HEAD;
    whole->size = checked - FRAME_HEAD;
    return true;
}

void frame_begin(uint8_t kind, uint16_t sequence) {
    outgoing_count = BODY_START;
    frame_put(kind, 1);
    frame_put(sequence, 2);
}

void frame_put(uint64_t value, size_t bytes) {
    for (; bytes && outgoing_count < sizeof outgoing - 1; bytes--, value >>= 8) {
        outgoing[outgoing_count++] = (uint8_t)value;
    }
}

void frame_put_counts(const int32_t *counts, size_t count) {
    while (count--) frame_put((uint32_t)*counts++, 4);
}

void frame_send(void) {
    frame_put(crc32_of(outgoing + BODY_START, outgoing_count - BODY_START), FRAME_CRC);
    size_t next_zero = outgoing_count;
    outgoing[next_zero] = outgoing[BODY_START - 1] = 0;
    for (size_t at = outgoing_count - 1; at > 0; at--) {
        if (outgoing[at] == 0) {
            outgoing[at] = (uint8_t)(next_zero - at);
            next_zero = at;
        }
    }
    board_send(outgoing, outgoing_count + 1);
}
