/* rtctl/controller/integer/program.py defines the instructions and their bytes. */
#include "integer_step.h"

enum { MULTIPLY, ROUND, FLOOR, CARRY, STORE, SPLIT, COMMAND, COPY, DELAY };
enum { VERSION = 1, HEADER_BYTES = 12, INSTRUCTION_BYTES = 8, WORD_BITS = 16 };

#define ONE INT32_C(1)
#define LARGEST_SUM UINT32_C(0x7FFE0000) /* leaves room for a remainder and for rounding */

typedef struct {
    uint8_t operation, shift;
    uint16_t value, a, b;
} instruction;

static uint16_t read_u16(const uint8_t *bytes) { return (uint16_t)(bytes[0] | (uint16_t)bytes[1] << 8); }

static instruction decode(const uint8_t *bytes) {
    instruction i;
    i.operation = bytes[0];
    i.shift = bytes[1];
    i.value = read_u16(bytes + 2);
    i.a = read_u16(bytes + 4);
    i.b = read_u16(bytes + 6);
    return i;
}

static int16_t coefficient_of(instruction i) { return (int16_t)((int32_t)(i.value ^ 0x8000u) - INT32_C(0x8000)); }

/* C leaves the right shift of a negative number to the compiler. */
static int32_t shift_down(int32_t value, uint8_t shift) { return value < 0 ? ~(~value >> shift) : value >> shift; }

static int32_t shift_rounded(int32_t value, uint8_t shift) { return shift_down(value + (ONE << shift >> 1), shift); }

static int32_t clip(int32_t value, int32_t top) { return value > top ? top : value < -top - 1 ? -top - 1 : value; }

static void count_overflow(integer_controller *controller) {
    if (controller->overflows != UINT32_MAX) controller->overflows++;
}

/* A converter's positive full scale is one past the word, and is no overflow. */
static int16_t take_in(integer_controller *controller, int32_t counts, uint8_t dropped) {
    if (dropped) counts = shift_down(counts, dropped) + (int32_t)((uint32_t)counts >> (dropped - 1) & 1u);
    if (counts > INT32_C(32768) || counts < -INT32_C(32768)) count_overflow(controller);
    return (int16_t)clip(counts, INT16_MAX);
}

static void run(integer_controller *controller, const uint8_t *next, uint16_t count, int32_t *commands) {
    int16_t *words = controller->words, *line = controller->cells;
    uint16_t *oldest = controller->oldest;
    int32_t sum = 0, kept;
    for (; count; count--, next += INSTRUCTION_BYTES) {
        const instruction i = decode(next);
        switch (i.operation) {
        case MULTIPLY:
            kept = coefficient_of(i);
            sum += shift_rounded(kept * words[i.a] - kept * words[i.b], i.shift);
            break;
        case ROUND:
            sum = shift_rounded(sum, i.shift);
            break;
        case FLOOR:
            sum = shift_down(sum, i.shift);
            break;
        case CARRY:
            sum += words[i.a];
            kept = shift_rounded(sum, i.shift);
            words[i.a] = (int16_t)(sum - kept * (ONE << i.shift));
            sum = kept;
            break;
        case STORE:
            kept = clip(sum, (ONE << (i.shift - 1)) - 1);
            if (kept != sum) count_overflow(controller);
            words[i.a] = (int16_t)kept;
            sum = 0;
            break;
        case SPLIT:
            words[i.a] = (int16_t)clip(sum, INT16_MAX);
            sum -= words[i.a];
            break;
        case COMMAND: {
            const uint8_t dropped = controller->dropped_bits[controller->n_measurements + i.a];
            commands[i.a] = clip(sum, INT32_MAX >> dropped) * (ONE << dropped);
            if (!i.value) sum = 0;
            break;
        }
        case COPY:
            words[i.a] = words[i.b];
            break;
        default: /* DELAY */
            kept = line[*oldest];
            line[*oldest] = words[i.b];
            words[i.a] = (int16_t)kept;
            if (++*oldest == i.value) *oldest = 0;
            line += i.value;
            oldest++;
        }
    }
}

/* Follows the largest sum that any words could give. `n_commands` is 0 in the update, which alone may delay. */
static integer_status check(const uint8_t *next, uint16_t count, uint16_t n_words, uint8_t n_commands) {
    uint32_t largest = 0, cells = 0, lines = 0;
    uint8_t commanded = 0;
    for (; count; count--, next += INSTRUCTION_BYTES) {
        const instruction i = decode(next);
        const int writes = i.operation >= CARRY && i.operation != COMMAND;
        if (i.operation > DELAY || i.shift > WORD_BITS || i.a >= n_words || i.b >= n_words) return INTEGER_DAMAGED;
        if ((writes && !i.a) || (i.operation >= ROUND && i.operation <= STORE && !i.shift)) return INTEGER_DAMAGED;
        if (i.operation == MULTIPLY) {
            const int32_t coefficient = coefficient_of(i);
            const uint32_t size = (uint32_t)(coefficient < 0 ? -coefficient : coefficient);
            if (size > INT16_MAX) return INTEGER_DAMAGED;
            largest += (size * (i.b ? UINT32_C(65535) : UINT32_C(32768)) + (UINT32_C(1) << i.shift >> 1)) >> i.shift;
            if (largest > LARGEST_SUM) return INTEGER_DAMAGED;
        } else if (i.operation <= CARRY) {
            largest = ((largest + UINT32_C(65536)) >> i.shift) + 1;
        } else if (i.operation == STORE) {
            largest = 0;
        } else if (i.operation == COMMAND) {
            if (i.a != commanded || commanded++ == n_commands) return INTEGER_DAMAGED;
            if (!i.value) largest = 0;
        } else if (i.operation == DELAY) {
            if (n_commands || !i.value) return INTEGER_DAMAGED;
            cells += i.value;
            lines++;
        }
    }
    if (commanded != n_commands) return INTEGER_DAMAGED;
    return cells > INTEGER_MAX_CELLS || lines > INTEGER_MAX_LINES ? INTEGER_TOO_LARGE : INTEGER_OK;
}

integer_status integer_load(integer_controller *controller, const uint8_t *bytes, size_t length) {
    uint16_t n_words, n_output, n_update, channels, channel;
    uint32_t n_instructions;
    const uint8_t *instructions;
    integer_status status;

    controller->n_measurements = controller->n_efforts = 0;
    controller->n_output = controller->n_update = 0;
    controller->dropped_bits = controller->instructions = bytes;
    integer_reset(controller);
    if (length < HEADER_BYTES || bytes[0] != 0x52 || bytes[1] != 0x49 || !bytes[2]) return INTEGER_DAMAGED;
    if (bytes[2] > VERSION) return INTEGER_TOO_NEW;

    channels = (uint16_t)(bytes[3] + bytes[4]);
    n_words = read_u16(bytes + 6);
    n_output = read_u16(bytes + 8);
    n_update = read_u16(bytes + 10);
    n_instructions = (uint32_t)n_output + n_update;
    if (!bytes[3] || !bytes[4] || n_words <= channels + (uint16_t)bytes[3]) return INTEGER_DAMAGED;
    if (length != (uint32_t)HEADER_BYTES + channels + INSTRUCTION_BYTES * n_instructions) return INTEGER_DAMAGED;
    if (bytes[3] > INTEGER_MAX_CHANNELS || bytes[4] > INTEGER_MAX_CHANNELS || n_words > INTEGER_MAX_WORDS ||
        n_instructions > INTEGER_MAX_INSTRUCTIONS)
        return INTEGER_TOO_LARGE;
    for (channel = 0; channel < channels; channel++)
        if (bytes[HEADER_BYTES + channel] > WORD_BITS) return INTEGER_DAMAGED;

    instructions = bytes + HEADER_BYTES + channels;
    status = check(instructions, n_output, n_words, bytes[4]);
    if (status == INTEGER_OK) status = check(instructions + (size_t)n_output * INSTRUCTION_BYTES, n_update, n_words, 0);
    if (status != INTEGER_OK) return status;

    controller->n_measurements = bytes[3];
    controller->n_efforts = bytes[4];
    controller->n_output = n_output;
    controller->n_update = n_update;
    controller->dropped_bits = bytes + HEADER_BYTES;
    controller->instructions = instructions;
    return INTEGER_OK;
}

void integer_reset(integer_controller *controller) {
    size_t i;
    /* Through a volatile pointer, or the compiler would call memset. */
    for (i = 0; i < INTEGER_MAX_WORDS; i++) ((volatile int16_t *)controller->words)[i] = 0;
    for (i = 0; i < INTEGER_MAX_CELLS; i++) ((volatile int16_t *)controller->cells)[i] = 0;
    for (i = 0; i < INTEGER_MAX_LINES; i++) ((volatile uint16_t *)controller->oldest)[i] = 0;
    controller->overflows = 0;
}

void integer_output(integer_controller *controller, const int32_t *setpoints, const int32_t *measurements,
                    int32_t *commands) {
    const uint8_t count = controller->n_measurements;
    uint8_t i;
    for (i = 0; i < count; i++) {
        controller->words[1 + i] = take_in(controller, setpoints[i], controller->dropped_bits[i]);
        controller->words[1 + count + i] = take_in(controller, measurements[i], controller->dropped_bits[i]);
    }
    run(controller, controller->instructions, controller->n_output, commands);
}

void integer_update(integer_controller *controller, const int32_t *applied) {
    const uint8_t before = controller->n_measurements;
    uint8_t i;
    for (i = 0; i < controller->n_efforts; i++)
        controller->words[1 + 2 * before + i] = take_in(controller, applied[i], controller->dropped_bits[before + i]);
    run(controller, controller->instructions + (size_t)controller->n_output * INSTRUCTION_BYTES, controller->n_update,
        NULL);
}
