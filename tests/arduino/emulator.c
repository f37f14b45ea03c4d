/* An AVR in simavr, seen only from its pins and its serial port. emulator.py drives it through ctypes.
 *
 * A pin is 8 times its port's place in the alphabet, plus its bit. */
#include <simavr/avr_adc.h>
#include <simavr/avr_extint.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_timer.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_core.h>
#include <simavr/sim_hex.h>
#include <stdlib.h>
#include <string.h>

enum { PORTS = 12, MAX_WATCHED = 8, MAX_ENCODERS = 4, WIRE_BYTES = 4096, RUN_CYCLES = 4000 };

typedef struct board board;

typedef struct {
    board *owner;
    int a, b;
    int64_t count, target;
    avr_cycle_count_t interval;
} encoder;

/* A pin that is not driven rests as its resistor pulls it. */
typedef struct {
    avr_ioport_t *port;
    int bit, resting;
    avr_timer_comp_t *unit; /* that may give it PWM */
    double level;
} output;

struct board {
    avr_t *avr;
    avr_ioport_t *ports[PORTS];
    avr_uart_t *uart;
    encoder encoders[MAX_ENCODERS];

    output outputs[MAX_WATCHED];
    int n_outputs, uses_waveform;
    avr_cycle_count_t since;
    double cycles_in[1 << MAX_WATCHED]; /* each state of those pins */

    uint8_t to_chip[WIRE_BYTES], from_chip[WIRE_BYTES];
    size_t n_queued, n_delivered, n_sent;
    avr_cycle_count_t byte_cycles, wire_free;
    int frame_ended;
};

static int word_at(avr_t *avr, avr_io_addr_t low, avr_io_addr_t high) {
    return avr->data[low] | (high ? avr->data[high] << 8 : 0);
}

/* As the data sheet gives it. simavr draws the waveform only in some modes, and with a glitch at some changes of duty. */
static double duty_of(avr_t *avr, avr_timer_comp_t *unit) {
    avr_timer_t *timer = unit->timer;
    const int mode = avr_regbit_get_array(avr, timer->wgm, 4), compare = word_at(avr, unit->r_ocr, unit->r_ocrh);
    const int is_wide = timer->r_icr != 0, is_fast = is_wide ? mode > 4 : mode == 3;
    const int is_known = is_wide ? (mode < 8 && mode % 4) || mode == 14 : mode == 1 || mode == 3;
    if (!is_known || avr_regbit_get(avr, unit->com) != avr_timer_com_clear || !avr_regbit_get_array(avr, timer->cs, 3)) {
        return 1; /* the worst that it could be */
    }
    const int top = mode == 14 ? word_at(avr, timer->r_icr, timer->r_icrh) : is_wide ? (128 << mode % 4) - 1 : 255;
    return compare >= top ? 1 : (double)(compare + is_fast) / (top + is_fast);
}

static double level_of(board *b, const output *pin) {
    const uint8_t *data = b->avr->data;
    if (!(data[pin->port->r_ddr] >> pin->bit & 1)) return pin->resting;
    if (!pin->unit || !avr_regbit_get(b->avr, pin->unit->com)) return data[pin->port->r_port] >> pin->bit & 1;
    return b->uses_waveform ? data[pin->port->r_pin] >> pin->bit & 1 : duty_of(b->avr, pin->unit);
}

static void look_at_pins(board *b) {
    for (int state = 0; state < 1 << b->n_outputs; state++) {
        double cycles = b->avr->cycle - b->since;
        for (int i = 0; i < b->n_outputs; i++) cycles *= state >> i & 1 ? b->outputs[i].level : 1 - b->outputs[i].level;
        b->cycles_in[state] += cycles;
    }
    b->since = b->avr->cycle;
    for (int i = 0; i < b->n_outputs; i++) b->outputs[i].level = level_of(b, &b->outputs[i]);
}

static void on_register(avr_irq_t *irq, uint32_t value, void *b) { look_at_pins(b); }

static void follow_register(board *b, avr_io_addr_t address) {
    avr_irq_register_notify(avr_iomem_getirq(b->avr, address, NULL, AVR_IOMEM_IRQ_ALL), on_register, b);
}

static void on_byte(avr_irq_t *irq, uint32_t value, void *param) {
    board *b = param;
    if (b->n_sent < WIRE_BYTES) b->from_chip[b->n_sent++] = value;
    b->frame_ended |= !value && b->n_sent > 1;
}

void drive(board *b, int pin, int high) {
    avr_ioport_t *port = b->ports[pin / 8];
    const int mask = 1 << pin % 8;
    port->external.pull_mask |= mask; /* or simavr would let the chip's pull-up win */
    port->external.pull_value = (port->external.pull_value & ~mask) | (high ? mask : 0);
    avr_raise_irq(port->io.irq + pin % 8, high);
}

void set_millivolts(board *b, int channel, int millivolts) {
    avr_raise_irq(avr_io_getirq(b->avr, AVR_IOCTL_ADC_GETIRQ, channel), millivolts);
}

static avr_cycle_count_t next_edge(avr_t *avr, avr_cycle_count_t when, void *param) {
    encoder *e = param;
    const int64_t lower = e->target > e->count ? e->count++ : --e->count;
    if (lower & 1) {
        drive(e->owner, e->b, e->count & 2 ? 1 : 0);
    } else {
        drive(e->owner, e->a, (e->count + 1) & 2 ? 1 : 0);
    }
    return e->count == e->target ? 0 : when + e->interval;
}

/* Spreads the edges evenly over that many cycles. */
void turn(board *b, int number, int a, int pin_b, int64_t target, uint64_t cycles) {
    encoder *e = &b->encoders[number];
    *e = (encoder){b, a, pin_b, e->count, target, target == e->count ? 0 : cycles / llabs(target - e->count)};
    avr_cycle_timer_cancel(b->avr, next_edge, e);
    if (e->interval) avr_cycle_timer_register(b->avr, e->interval / 2, next_edge, e);
}

static avr_cycle_count_t next_byte(avr_t *avr, avr_cycle_count_t when, void *param) {
    board *b = param;
    avr_raise_irq(b->uart->io.irq + UART_IRQ_INPUT, b->to_chip[b->n_delivered++ % WIRE_BYTES]);
    b->wire_free = when + b->byte_cycles;
    return b->n_delivered == b->n_queued ? 0 : b->wire_free;
}

void send_bytes(board *b, const uint8_t *bytes, size_t count) {
    while (count--) b->to_chip[b->n_queued++ % WIRE_BYTES] = *bytes++;
}

size_t take_bytes(board *b, uint8_t *bytes) {
    const size_t count = b->n_sent;
    memcpy(bytes, b->from_chip, count);
    b->n_sent = b->frame_ended = 0;
    return count;
}

static avr_cycle_count_t wake(avr_t *avr, avr_cycle_count_t when, void *param) { return 0; }

/* A reset forgets simavr's timers and inputs, so they are set anew on each call. Gives the cycle that it has reached. */
uint64_t run(board *b, uint64_t until, int stop_at_frame) {
    avr_t *avr = b->avr;
    for (int i = 0; i < PORTS; i++) {
        if (b->ports[i]) avr->data[b->ports[i]->r_pin] |= b->ports[i]->external.pull_value;
    }
    if (b->uart->cycles_per_byte > b->byte_cycles) b->uart->cycles_per_byte = b->byte_cycles; /* it adds a parity bit */
    if (b->n_delivered != b->n_queued && !avr_cycle_timer_status(avr, next_byte, b)) {
        avr_cycle_timer_register(avr, b->wire_free > avr->cycle ? b->wire_free - avr->cycle : 1, next_byte, b);
    }
    if (until > avr->cycle) avr_cycle_timer_register(avr, until - avr->cycle, wake, b);
    while (avr->cycle < until && !(stop_at_frame && b->frame_ended)) {
        avr->run_cycle_limit = RUN_CYCLES;
        if (avr_run(avr) == cpu_Crashed) return 0;
        if (b->uses_waveform) look_at_pins(b);
    }
    look_at_pins(b);
    return avr->cycle;
}

double *cycles_in_each_state(board *b) { return b->cycles_in; }

void use_waveform(board *b) { b->uses_waveform = 1; }

uint8_t *memory(board *b) { return b->avr->data; }

/* The next instruction jumps to itself. */
void hang(board *b, int with_interrupts) {
    const avr_flashaddr_t spare = b->avr->flashend - 9001;
    memcpy(b->avr->flash + spare, "\xff\xcf", 2);
    b->avr->pc = spare;
    avr_sreg_set(b->avr, S_I, with_interrupts);
}

/* As the reset button does, and opening the port. */
void reset(board *b) {
    avr_reset(b->avr);
    avr_regbit_set(b->avr, b->avr->reset_flags.extrf);
}

/* A reset leads to the lowest address of the file that was loaded last, as the fuses make it lead to a bootloader. */
void load(board *b, const char *path) {
    ihex_chunk_p chunks;
    const int count = read_ihex_chunks(path, &chunks);
    for (int i = 0; i < count; i++) memcpy(b->avr->flash + chunks[i].baseaddr, chunks[i].data, chunks[i].size);
    b->avr->reset_pc = chunks[0].baseaddr;
}

void watch(board *b, int number, int resting) {
    output *pin = &b->outputs[b->n_outputs++];
    *pin = (output){b->ports[number / 8], number % 8, resting, NULL, resting};
    follow_register(b, pin->port->r_port);
    follow_register(b, pin->port->r_ddr);
    for (avr_io_t *io = b->avr->io_port; io; io = io->next) {
        for (int i = 0; !strcmp(io->kind, "timer") && i < AVR_TIMER_COMP_COUNT; i++) {
            avr_timer_comp_t *unit = &((avr_timer_t *)io)->comp[i];
            if (unit->com_pin.reg != pin->port->r_port || unit->com_pin.bit != pin->bit) continue;
            pin->unit = unit;
            follow_register(b, unit->com.reg);
            follow_register(b, unit->r_ocr);
        }
    }
}

board *make_board(const char *mcu, int clock_hz, int baud_rate, int aref_millivolts) {
    board *b = calloc(1, sizeof *b);
    avr_t *avr = b->avr = avr_make_mcu_by_name(mcu);
    avr_init(avr);
    avr->log = LOG_NONE;
    avr->frequency = clock_hz;
    avr->vcc = avr->avcc = 5000;
    avr->aref = aref_millivolts;
    for (avr_io_t *io = avr->io_port; io; io = io->next) {
        if (!strcmp(io->kind, "port")) b->ports[((avr_ioport_t *)io)->name - 'A'] = (avr_ioport_t *)io;
        if (!strcmp(io->kind, "uart") && ((avr_uart_t *)io)->name == '0') b->uart = (avr_uart_t *)io;
    }
    for (int line = 0; line < EXTINT_COUNT; line++) avr_extint_set_strict_lvl_trig(avr, line, 0);
    b->uart->flags = 0; /* neither print nor sleep */
    b->byte_cycles = 10.0 * clock_hz / baud_rate;
    avr_irq_register_notify(b->uart->io.irq + UART_IRQ_OUTPUT, on_byte, b);
    return b;
}
