/* rtctl's firmware: plain input and output for the PC's loop, or the loop itself. C99 with no heap and no library. */
#ifndef FIRMWARE_H
#define FIRMWARE_H

#include <stdint.h>

#include "integer_step.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Each of these may be lowered with -D to fit a small board. The PC asks what there is room for. */
#ifndef FIRMWARE_MAX_CHANNELS
#define FIRMWARE_MAX_CHANNELS 16 /* sensors, and outputs; the protocol allows no more */
#endif
#ifndef FIRMWARE_PROGRAM_BYTES
#define FIRMWARE_PROGRAM_BYTES INTEGER_MAX_BYTES
#endif
#ifndef FIRMWARE_QUEUE_WORDS
#define FIRMWARE_QUEUE_WORDS 4096
#endif

/* Switches the outputs off, and forgets whatever the PC said. */
void firmware_start(void);

/* Does whatever is due: a frame, a tick, the watchdog, the limits. Gives how many microseconds the board may then
 * sleep, unless a byte arrives. Calling it sooner does no harm. */
uint32_t firmware_poll(void);

#ifdef __cplusplus
}
#endif

#endif
