/* The rig's sensors, outputs and switches, on the pins that wiring.h names. */
#include "sketch.h"

#include "board.h"
#include "chip.h"
#include "firmware.h"

using namespace rtctl;

volatile Quadrature rtctl::quadratures[n_sensors];
volatile int8_t rtctl::miscounted = -1;

static uint32_t encoder_counts[n_sensors];
static bool is_enabled;

static void write_pin(uint8_t pin, bool high) {
    if (pin != no_pin) digitalWrite(pin, high ? HIGH : LOW);
}

/* Some cores keep the level that was written before pinMode, and some forget it. */
static void start_output(uint8_t pin, bool high) {
    if (pin == no_pin) return;
    write_pin(pin, high);
    pinMode(pin, OUTPUT);
    write_pin(pin, high);
}

static int take_miscounted() {
    const int sensor = miscounted;
    if (sensor >= 0) miscounted = -1;
    return sensor;
}

const board_description board = {
    board_name, n_sensors, n_outputs, dac_bits, sensor_steps, output_steps,
    0, NULL, NULL, /* any sample time, and no simulated plant */
    one_sided, off_counts, encoders, edge_rate, take_miscounted,
};

uint32_t board_microseconds(void) {
    return micros();
}

void board_read_sensors(int32_t *counts) {
    for (uint8_t i = 0; i < n_sensors; i++) {
        const SensorWiring &sensor = sensor_wiring[i];
        if (sensor.b == no_pin) {
            counts[i] = lroundf((read_volts(sensor.a) - sensor.zero_volts) * sensor.counts_per_volt);
        } else {
            noInterrupts();
            const uint16_t low_bits = quadratures[i].count;
            interrupts();
            encoder_counts[i] += (int16_t)(low_bits - (uint16_t)encoder_counts[i]);
            counts[i] = (int32_t)encoder_counts[i];
        }
    }
}

/* In a run, zero effort keeps a direction, so that a bridge damps the motor as it does at any small effort. */
void board_write_outputs(const int32_t *counts) {
    for (uint8_t i = 0; i < n_outputs; i++) {
        const OutputWiring &output = output_wiring[i];
        const bool backwards = counts[i] < 0;
        const float duty = fabsf((float)counts[i]) * output.duty_per_count;
        if (output.reverse_pwm == no_pin) {
            write_pwm(output.pwm, duty);
        } else {
            write_pwm(backwards ? output.pwm : output.reverse_pwm, 0);
            write_pwm(backwards ? output.reverse_pwm : output.pwm, duty);
        }
        write_pin(output.forward, !backwards && (is_enabled || counts[i]));
        write_pin(output.reverse, backwards);
    }
}

void board_enable_amplifier(bool on) {
    is_enabled = on;
    for (const uint8_t *pin = enable_pins; *pin != no_pin; pin++) write_pin(*pin, on == enabled_is_high);
    set_watchdog(on);
}

int board_closed_switch(void) {
    for (uint8_t i = 0; switch_pins[i] != no_pin; i++) {
        if ((digitalRead(switch_pins[i]) == HIGH) == hit_is_high) return i;
    }
    return -1;
}

/* A stack that overflows puts out any effort at all. So if added code has eaten into its room, only the LED blinks. */
static void require_stack_room() {
#ifdef __AVR__
    extern char end_of_variables __asm__("__heap_start");
    if (RAMEND + 1 - (size_t)&end_of_variables >= RTCTL_STACK_BYTES) return;
    pinMode(LED_BUILTIN, OUTPUT);
    for (;;) write_pin(LED_BUILTIN, millis() & 128);
#endif
}

void rtctl_setup() {
    for (const uint8_t *pin = enable_pins; *pin != no_pin; pin++) start_output(*pin, !enabled_is_high);
    for (const OutputWiring &output : output_wiring) {
        start_output(output.pwm, false);
        start_output(output.reverse_pwm, false);
        start_output(output.forward, false);
        start_output(output.reverse, false);
    }
    require_stack_room();
    for (const uint8_t *pin = switch_pins; *pin != no_pin; pin++) pinMode(*pin, INPUT_PULLUP);
    for (const SensorWiring &sensor : sensor_wiring) {
        if (sensor.b == no_pin) continue;
        pinMode(sensor.a, INPUT_PULLUP);
        pinMode(sensor.b, INPUT_PULLUP);
    }
    start_chip();
    firmware_start();
}

void rtctl_loop() {
    firmware_poll();
    serve_chip();
    feed_watchdog();
}
