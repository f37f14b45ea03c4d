/* Runs an integer controller that rtctl made: the bytes of IntegerController.to_bytes().
 *
 * C99 with no heap and no library. It agrees with Python to the bit, also where int has 16 bits.
 * Each tick: integer_output, clip the commands and write them, then integer_update with what was really applied. */
#ifndef INTEGER_STEP_H
#define INTEGER_STEP_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifndef INTEGER_MAX_CHANNELS
#define INTEGER_MAX_CHANNELS 8 /* measurements, and efforts */
#endif
#ifndef INTEGER_MAX_INSTRUCTIONS
#define INTEGER_MAX_INSTRUCTIONS 2048
#endif
#ifndef INTEGER_MAX_WORDS
#define INTEGER_MAX_WORDS 256
#endif
#ifndef INTEGER_MAX_LINES
#define INTEGER_MAX_LINES 32
#endif
#ifndef INTEGER_MAX_CELLS
#define INTEGER_MAX_CELLS 4096 /* ticks of delay, over all lines */
#endif
#define INTEGER_MAX_BYTES (12 + 2 * INTEGER_MAX_CHANNELS + 8L * INTEGER_MAX_INSTRUCTIONS)

typedef enum { INTEGER_OK, INTEGER_DAMAGED, INTEGER_TOO_NEW, INTEGER_TOO_LARGE } integer_status;

typedef struct {
    uint8_t n_measurements, n_efforts;
    uint32_t overflows; /* values that were saturated since the reset; it stops at its top */

    const uint8_t *dropped_bits, *instructions;
    uint16_t n_output, n_update;
    int16_t words[INTEGER_MAX_WORDS];
    int16_t cells[INTEGER_MAX_CELLS];
    uint16_t oldest[INTEGER_MAX_LINES];
} integer_controller;

/* Checks the program, proves that its accumulator cannot overflow, and resets. The bytes are not copied, so they must
 * stay as they are while it runs. After a failure the controller has no channels and does nothing. */
integer_status integer_load(integer_controller *controller, const uint8_t *bytes, size_t length);

void integer_reset(integer_controller *controller);

/* From encoder counts to DAC counts. The commands are not clipped, and may be far beyond the DAC's range. */
void integer_output(integer_controller *controller, const int32_t *setpoints, const int32_t *measurements,
                    int32_t *commands);

void integer_update(integer_controller *controller, const int32_t *applied);

#ifdef __cplusplus
}
#endif

#endif
