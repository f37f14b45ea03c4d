/* What differs between chips, and what every chip's code shares. board_send and board_receive are the chip's too. */
#ifndef RTCTL_CHIP_H
#define RTCTL_CHIP_H

#include "wiring.h"

namespace rtctl {

void start_chip(); /* its serial port, its PWM and the encoders' interrupts */
void serve_chip(); /* on each pass of the main loop */
void write_pwm(uint8_t pin, float duty); /* from 0 to 1 */
float read_volts(uint8_t pin);

void set_watchdog(bool on);
void feed_watchdog();

struct Quadrature {
    uint8_t phase;
    uint16_t count;
};

extern volatile Quadrature quadratures[n_sensors];
extern volatile int8_t miscounted; /* the first sensor to have lost counts, or -1 */

#define RTCTL_INLINE inline __attribute__((always_inline)) /* a call would double the time of an interrupt */

RTCTL_INLINE void note_miscount(uint8_t sensor) {
    if (miscounted < 0) miscounted = sensor;
}

/* Counts up when A leads B. If both have changed since the last look, nobody knows which way it went. */
RTCTL_INLINE bool follow_encoder(uint8_t sensor, bool a, bool b) {
    uint8_t phase = b ? 3 : 0;
    if (a) phase ^= 1;
    const uint8_t step = (uint8_t)(phase - quadratures[sensor].phase) & 3;
    if (!step) return false;
    quadratures[sensor].phase = phase;
    if (step == 2) {
        note_miscount(sensor);
    } else {
        const uint16_t count = quadratures[sensor].count;
        quadratures[sensor].count = step == 1 ? count + 1 : count - 1;
    }
    return true;
}

/* One side puts and the other takes, and either may be an interrupt. */
template <uint8_t size> class ByteQueue {
  public:
    RTCTL_INLINE bool is_empty() const { return first == end; }

    RTCTL_INLINE void put(uint8_t value) {
        const uint8_t at = end, next = after(at);
        if (next == first) return;
        bytes[at] = value;
        end = next;
    }

    /* All of a frame, or none of it. */
    void put(const uint8_t *values, size_t count) {
        const int gap = first - end;
        if (count >= (size_t)(gap > 0 ? gap : gap + size)) return;
        while (count--) put(*values++);
    }

    RTCTL_INLINE uint8_t take() {
        const uint8_t at = first, value = bytes[at];
        first = after(at);
        return value;
    }

  private:
    static RTCTL_INLINE uint8_t after(uint8_t at) { return at == size - 1 ? 0 : at + 1; }
    volatile uint8_t bytes[size], first, end;
};

} // namespace rtctl

#endif
