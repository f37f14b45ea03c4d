/* The device's states, its watchdog and its limits. firmware_bridge/device.py answers alike, byte for byte. */
#include "firmware.h"

#include "board.h"
#include "device_loop.h"

#define CONFIGURE_HEAD 17
#define SENSOR_SIZE 14
#define OUTPUT_SIZE 9
#define MAX_NAME 32
#define GUARD_INTERVAL_US 1000
#define IDLE_INTERVAL_US 50000

static frame_decoder decoder;
static uint16_t accepted, answering; /* sequence numbers */

static device_state state;
static device_fault fault;
static uint8_t fault_channel;

static bool lock_step, in_phase;
static uint64_t period_ns, watchdog_ns;
static count_limits travel_limits[FIRMWARE_MAX_CHANNELS], effort_limits[FIRMWARE_MAX_CHANNELS];
static bool is_absolute[FIRMWARE_MAX_CHANNELS];
static int32_t presets[FIRMWARE_MAX_CHANNELS]; /* what each sensor that is not absolute reads at ARM */
static int32_t origins[FIRMWARE_MAX_CHANNELS], sensors[FIRMWARE_MAX_CHANNELS], outputs[FIRMWARE_MAX_CHANNELS];

static uint32_t last_us;
static uint64_t now_ns, armed_ns, epoch_ns, commanded_ns;
static uint32_t loop_ticks, plant_tick, commanded_tick;

static bool is_simulator(void) {
    return board.advance_plant_to != NULL;
}

static bool is_running(void) {
    return state == STATE_ARMED || state == STATE_LOOPING;
}

static int32_t off_count(size_t output) {
    return board.off_counts ? board.off_counts[output] : 0;
}

static void read_clock(void) {
    uint32_t us = board_microseconds();
    now_ns += (uint64_t)(uint32_t)(us - last_us) * 1000;
    last_us = us;
}

static void put_steps(const float *steps, size_t count) {
    for (size_t i = 0; i < count; i++) {
        union { float step; uint32_t bits; } both = {.bits = 0};
        if (steps) both.step = steps[i];
        frame_put(both.bits, 4);
    }
}

static void send_identity(void) {
    frame_begin(IDENTITY, answering);
    frame_put(PROTOCOL_VERSION, 1);
    frame_put(accepted, 2);
    frame_put(is_simulator(), 1);
    frame_put(board.n_sensors, 1);
    frame_put(board.n_outputs, 1);
    frame_put(board.dac_bits, 1);
    frame_put(board.period_ns, 8);
    frame_put(FIRMWARE_PROGRAM_BYTES, 2);
    frame_put(FIRMWARE_QUEUE_WORDS, 2);
    frame_put(board.one_sided, 2);
    frame_put(board.encoders, 2);
    frame_put(board.edge_rate, 4);
    put_steps(board.sensor_steps, board.n_sensors);
    put_steps(board.output_steps, board.n_outputs);
    for (size_t i = 0; i < MAX_NAME && board.name[i]; i++) frame_put((uint8_t)board.name[i], 1);
    frame_send();
}

static void send_status(refusal answer) {
    frame_begin(STATUS, answering);
    frame_put(answer, 1);
    frame_put(state, 1);
    frame_put(fault, 1);
    frame_put(fault_channel, 1);
    frame_put(progress.tick, 4);
    frame_put(progress.fed, 4);
    frame_put_counts(outputs, board.n_outputs);
    frame_send();
}

static void switch_off(device_fault why, uint8_t channel) {
    board_enable_amplifier(false);
    for (size_t i = 0; i < board.n_outputs; i++) outputs[i] = off_count(i);
    board_write_outputs(outputs);
    state = STATE_STOPPED;
    fault = why;
    fault_channel = channel;
}

static void trip(device_fault why, uint8_t channel) {
    switch_off(why, channel);
    send_status(ACCEPTED);
}

/* Writes `outputs`, within the limits and the converter's range. */
static void write_outputs(void) {
    int32_t top = (int32_t)((UINT32_C(1) << (board.dac_bits - 1)) - 1);
    for (size_t i = 0; i < board.n_outputs; i++) {
        count_limits range = {-top - 1, top};
        if (board.one_sided >> i & 1) range = (count_limits){0, as_signed(2 * (uint32_t)top + 1)};
        outputs[i] = clipped(clipped(outputs[i], effort_limits[i]), range);
    }
    board_write_outputs(outputs);
}

static void advance_plant_to(uint32_t tick) {
    if (tick > plant_tick) plant_tick = tick;
    if (is_simulator()) board.advance_plant_to(plant_tick);
}

/* A simulated plant moves in whole ticks, so they are made to begin where the PC's promptest request falls. */
static void fall_into_phase(uint32_t tick) {
    uint64_t start_ns = tick > (now_ns - armed_ns) / period_ns ? armed_ns : now_ns - tick * period_ns;
    if (!in_phase || start_ns < epoch_ns) epoch_ns = start_ns;
    in_phase = true;
}

static void keep_plant_in_time(void) {
    if (in_phase) advance_plant_to((uint32_t)((now_ns - epoch_ns) / period_ns));
}

static int take_miscounted(void) {
    return board.take_miscounted ? board.take_miscounted() : -1;
}

/* Counts that were lost before this do not matter. A simulator's readings are true as they are. */
static void zero_sensors(void) {
    board_read_sensors(origins);
    take_miscounted();
    for (size_t i = 0; i < board.n_sensors; i++) {
        origins[i] = is_absolute[i] || is_simulator() ? 0 : as_signed((uint32_t)origins[i] - (uint32_t)presets[i]);
    }
}

static void read_sensors(void) {
    board_read_sensors(sensors);
    for (size_t i = 0; i < board.n_sensors; i++) sensors[i] = as_signed((uint32_t)sensors[i] - (uint32_t)origins[i]);
}

/* False if the device has switched off. */
static bool read_guarded_sensors(void) {
    read_sensors();
    int closed = board_closed_switch(), miscounted = take_miscounted();
    if (closed >= 0) {
        trip(FAULT_SWITCH, (uint8_t)closed);
    } else if (miscounted >= 0) {
        trip(FAULT_LOST_COUNTS, (uint8_t)miscounted);
    }
    for (uint8_t i = 0; i < board.n_sensors && is_running(); i++) {
        if (clipped(sensors[i], travel_limits[i]) != sensors[i]) trip(FAULT_TRAVEL, i);
    }
    return is_running();
}

static void feed_watchdog(void) {
    commanded_ns = now_ns;
    commanded_tick = plant_tick;
}

static void check_watchdog(void) {
    if (is_running() && now_ns - commanded_ns > (lock_step ? LOCK_STEP_PATIENCE_NS : watchdog_ns)) {
        answering = accepted;
        trip(FAULT_WATCHDOG, 0);
    }
}

static uint64_t next_tick_ns(void) {
    return epoch_ns + progress.tick * period_ns;
}

/* A simulator that was held up catches up, since its plant stood still too. Hardware cannot. */
static void run_due_ticks(void) {
    while (state == STATE_LOOPING && (lock_step ? progress.tick < progress.fed : now_ns >= next_tick_ns())) {
        uint64_t late_ns = is_simulator() ? 0 : now_ns - next_tick_ns();
        if (progress.tick >= loop_ticks) {
            trip(FAULT_NONE, 0);
        } else if (progress.tick >= progress.fed) {
            trip(FAULT_WATCHDOG, 0);
        } else if (2 * late_ns >= period_ns) {
            trip(FAULT_OVERRUN, 0);
        } else {
            advance_plant_to(progress.tick);
            if (!read_guarded_sensors()) return;
            loop_step(sensors, effort_limits, outputs);
            write_outputs();
            loop_finish_tick((uint32_t)(late_ns / 1000), sensors, outputs);
            loop_send_record(progress.tick - 1, answering);
        }
    }
}

/* False if the size is negative. */
static bool get_symmetric_limits(const uint8_t *at, count_limits *limits) {
    int32_t size = get_count(at);
    if (size >= 0) *limits = (count_limits){-size, size};
    return size >= 0;
}

static refusal configure(const frame *message) {
    if (state != STATE_RESET) switch_off(FAULT_NONE, 0);
    if (message->size != CONFIGURE_HEAD + (size_t)4 * (size_t)(board.n_sensors + board.n_outputs)) return REFUSED_VALUE;
    const uint8_t *at = message->payload + CONFIGURE_HEAD;
    period_ns = get_unsigned(message->payload + 1, 8);
    watchdog_ns = get_unsigned(message->payload + 9, 8);
    bool valid = period_ns && watchdog_ns && message->payload[0] <= is_simulator();
    for (size_t i = 0; i < board.n_sensors; i++, at += 4) valid &= get_symmetric_limits(at, &travel_limits[i]);
    for (size_t i = 0; i < board.n_outputs; i++, at += 4) valid &= get_symmetric_limits(at, &effort_limits[i]);
    if (!valid || (board.period_ns && board.period_ns != period_ns)) return REFUSED_VALUE;

    lock_step = message->payload[0];
    if (is_simulator()) board.put_plant_at_rest();
    plant_tick = 0;
    for (size_t i = 0; i < board.n_sensors; i++) {
        is_absolute[i] = false;
        presets[i] = 0;
    }
    zero_sensors();
    loop_forget();
    state = STATE_READY;
    return ACCEPTED;
}

static refusal set_sensor(const frame *message) {
    if (message->size != SENSOR_SIZE) return REFUSED_VALUE;
    uint8_t channel = message->payload[0], absolute = message->payload[1];
    count_limits limits = {get_count(message->payload + 2), get_count(message->payload + 6)};
    if (channel >= board.n_sensors || absolute > 1 || limits.lowest > limits.highest) return REFUSED_VALUE;
    travel_limits[channel] = limits;
    is_absolute[channel] = absolute;
    presets[channel] = get_count(message->payload + 10);
    zero_sensors();
    return ACCEPTED;
}

static refusal set_output(const frame *message) {
    if (message->size != OUTPUT_SIZE) return REFUSED_VALUE;
    uint8_t channel = message->payload[0];
    count_limits limits = {get_count(message->payload + 1), get_count(message->payload + 5)};
    if (channel >= board.n_outputs) return REFUSED_VALUE;
    if (limits.lowest > off_count(channel) || limits.highest < off_count(channel)) return REFUSED_VALUE;
    effort_limits[channel] = limits;
    return ACCEPTED;
}

static refusal arm(const frame *message) {
    if (state != STATE_READY && !is_running()) return REFUSED_STATE;
    if (message->size != 4) return REFUSED_VALUE;
    if (is_running()) return ACCEPTED; /* the PC is only asking again */
    loop_ticks = (uint32_t)get_unsigned(message->payload, 4);
    if (loop_ticks && !progress.loaded) return REFUSED_STATE;
    zero_sensors();
    state = loop_ticks ? STATE_LOOPING : STATE_ARMED;
    epoch_ns = armed_ns = now_ns;
    in_phase = false;
    feed_watchdog();
    board_enable_amplifier(true);
    return ACCEPTED;
}

static refusal sample(const frame *message) {
    if (state != STATE_READY && state != STATE_ARMED) return REFUSED_STATE;
    if (message->size != 4) return REFUSED_VALUE;
    uint32_t tick = (uint32_t)get_unsigned(message->payload, 4);
    if (state == STATE_READY) {
        read_sensors();
    } else if (lock_step && tick > commanded_tick && tick - commanded_tick > watchdog_ns / period_ns) {
        trip(FAULT_WATCHDOG, 0);
    } else {
        if (lock_step) {
            advance_plant_to(tick);
        } else if (is_simulator()) {
            fall_into_phase(tick);
        }
        keep_plant_in_time();
        read_guarded_sensors();
    }
    if (state != STATE_STOPPED) {
        frame_begin(SAMPLE, answering);
        frame_put_counts(sensors, board.n_sensors);
        frame_send();
    }
    return ACCEPTED;
}

static refusal command(const frame *message) {
    if (state != STATE_ARMED) return REFUSED_STATE;
    if (message->size != (size_t)4 * board.n_outputs) return REFUSED_VALUE;
    for (size_t i = 0; i < board.n_outputs; i++) outputs[i] = get_count(message->payload + 4 * i);
    write_outputs();
    feed_watchdog();
    return ACCEPTED;
}

static refusal feed(const frame *message) {
    if (state != STATE_READY && state != STATE_LOOPING) return REFUSED_STATE;
    bool gap = false;
    refusal answer = loop_feed(message, &gap);
    if (answer != ACCEPTED) return answer;
    if (gap || state == STATE_READY) send_status(ACCEPTED);
    if (state == STATE_LOOPING) feed_watchdog();
    if (lock_step) run_due_ticks();
    return ACCEPTED;
}

static refusal resend(const frame *message) {
    if (state != STATE_LOOPING && state != STATE_STOPPED) return REFUSED_STATE;
    if (message->size != 4) return REFUSED_VALUE;
    if (!loop_send_record((uint32_t)get_unsigned(message->payload, 4), answering)) send_status(ACCEPTED);
    return ACCEPTED;
}

static void obey(const frame *message) {
    refusal answer = ACCEPTED;
    bool wants_status = true;
    switch (message->kind) {
    case CONFIGURE: answer = configure(message); break;
    case SENSOR: answer = state == STATE_READY ? set_sensor(message) : REFUSED_STATE; break;
    case OUTPUT: answer = state == STATE_READY ? set_output(message) : REFUSED_STATE; break;
    case ARM: answer = arm(message); break;
    case UPLOAD: answer = state == STATE_READY ? loop_upload(message) : REFUSED_STATE; break;
    case LOAD: answer = state == STATE_READY ? loop_load(message) : REFUSED_STATE; break;
    case READ: answer = sample(message); wants_status = false; break;
    case COMMAND: answer = command(message); wants_status = false; break;
    case FEED: answer = feed(message); wants_status = false; break;
    case RESEND: answer = resend(message); wants_status = false; break;
    default: /* STOP */
        if (state != STATE_RESET && state != STATE_STOPPED) switch_off(FAULT_NONE, 0);
    }
    if (wants_status || answer != ACCEPTED) send_status(answer);
}

static void receive(const frame *message) {
    uint16_t ahead = (uint16_t)(message->sequence - accepted);
    bool is_new = state == STATE_RESET || (ahead > 0 && ahead <= INT16_MAX);
    answering = message->sequence;
    if (message->kind == HELLO) {
        send_identity();
    } else if (message->kind == QUERY) {
        send_status(ACCEPTED);
    } else if (message->kind >= CONFIGURE && message->kind <= OUTPUT && is_new) {
        accepted = message->sequence;
        obey(message);
    }
}

void firmware_start(void) {
    switch_off(FAULT_NONE, 0);
    state = STATE_RESET;
    lock_step = false;
    accepted = answering = 0;
    decoder.count = 0;
    loop_forget();
    last_us = board_microseconds();
}

uint32_t firmware_poll(void) {
    read_clock();
    check_watchdog();

    /* At most one frame, and a bounded number of bytes, so that a flood cannot keep the guards from running. */
    bool busy = true;
    frame message;
    uint8_t byte;
    for (int i = 0; i < MAX_BODY && (busy = board_receive(&byte)); i++) {
        if (frame_decode(&decoder, byte, &message)) {
            receive(&message);
            break;
        }
    }

    if (!is_running() || lock_step) return busy ? 0 : IDLE_INTERVAL_US;
    read_clock();
    run_due_ticks();
    if (state == STATE_ARMED) keep_plant_in_time();
    if (is_running()) read_guarded_sensors();
    if (busy) return 0;
    uint64_t spare_us = state == STATE_LOOPING ? (next_tick_ns() - now_ns) / 1000 : GUARD_INTERVAL_US;
    return spare_us < GUARD_INTERVAL_US ? (uint32_t)spare_us : GUARD_INTERVAL_US;
}
