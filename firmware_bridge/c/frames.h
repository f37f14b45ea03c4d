/* Frames on the wire: a zero, COBS(kind, sequence, payload, CRC-32), and a zero. Numbers are little-endian. */
#ifndef FRAMES_H
#define FRAMES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "protocol.h"

#define FRAME_HEAD 3
#define FRAME_CRC 4
#define MAX_BODY (FRAME_HEAD + MAX_PAYLOAD + FRAME_CRC)

typedef struct {
    uint8_t kind;
    uint16_t sequence;
    const uint8_t *payload; /* good until the decoder gets its next byte */
    size_t size;
} frame;

/* All zeros is a fresh one. */
typedef struct {
    uint8_t bytes[MAX_BODY + 1];
    size_t count; /* one more than fits, once the frame is too long */
} frame_decoder;

/* True if this byte ends a frame that came whole. */
bool frame_decode(frame_decoder *decoder, uint8_t byte, frame *whole);

/* One frame is written at a time: begin, put each field of the payload, and send. */
void frame_begin(uint8_t kind, uint16_t sequence);
void frame_put(uint64_t value, size_t bytes);
void frame_put_counts(const int32_t *counts, size_t count);
void frame_send(void);

uint64_t get_unsigned(const uint8_t *at, size_t bytes);
int32_t get_count(const uint8_t *at);
int32_t as_signed(uint32_t bits);
uint32_t crc32_of(const uint8_t *bytes, size_t count);

#endif
