/* The chip's own watchdog, which resets it if the main loop hangs. The Arduino API has none, so each core's is used. */
#include "chip.h"

#if defined(__AVR__)
#include <avr/wdt.h>

/* A watchdog's reset leaves it running, and it would strike again before setup(). */
__attribute__((naked, used, section(".init3"))) static void stop_watchdog_at_reset() {
    MCUSR = 0;
    wdt_disable();
}

/* It runs only while the amplifier is on. Some old bootloaders never get past its reset until the power is cut. */
void rtctl::set_watchdog(bool on) {
    if (on) {
        wdt_enable(WDTO_30MS);
    } else {
        wdt_disable();
    }
}

void rtctl::feed_watchdog() {
    wdt_reset();
}

#else

constexpr uint32_t patience_ms = 100;

#if defined(ARDUINO_ARCH_MBED)
#error "rtctl's sketch does not suit the Mbed cores. For a Pico, use Earle Philhower's core."

#elif defined(ARDUINO_ARCH_ESP32)
#include <esp_idf_version.h>
#include <esp_task_wdt.h>

static void start_timer() {
#if ESP_IDF_VERSION_MAJOR >= 5
    esp_task_wdt_config_t settings = {};
    settings.timeout_ms = patience_ms;
    settings.trigger_panic = true;
    if (esp_task_wdt_reconfigure(&settings) != ESP_OK) esp_task_wdt_init(&settings);
#else
    esp_task_wdt_init((patience_ms + 999) / 1000, true); /* in whole seconds */
#endif
    esp_task_wdt_add(NULL);
}
static void reload_timer() { esp_task_wdt_reset(); }

#elif defined(ARDUINO_ARCH_RP2040)
static void start_timer() { rp2040.wdt_begin(patience_ms); }
static void reload_timer() { rp2040.wdt_reset(); }

#elif defined(ARDUINO_ARCH_STM32)
#include <IWatchdog.h> /* it comes with the core */

static void start_timer() { IWatchdog.begin(1000 * patience_ms); }
static void reload_timer() { IWatchdog.reload(); }

#else
#warning "rtctl does not know this core's watchdog, so a board that hangs would hold its output."
static void start_timer() {}
static void reload_timer() {}
#endif

/* Not all of these can be stopped, so it runs from the first run on. */
static bool is_started;

void rtctl::set_watchdog(bool on) {
    if (on && !is_started) start_timer();
    is_started |= on;
}

void rtctl::feed_watchdog() {
    if (is_started) reload_timer();
}

#endif
