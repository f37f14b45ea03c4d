/* The start-up, clock and serial port of QEMU's netduinoplus2, an STM32F405 with a Cortex-M4.
 *
 * A real chip also needs its clocks and pins set up. QEMU models neither. */
#include "board.h"
#include "firmware.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define USART1_SR REGISTER(0x40011000)
#define USART1_DR REGISTER(0x40011004)
#define USART1_CR1 REGISTER(0x4001100C)
#define TIM2_CR1 REGISTER(0x40000000)
#define TIM2_EGR REGISTER(0x40000014)
#define TIM2_CNT REGISTER(0x40000024)
#define TIM2_PSC REGISTER(0x40000028)
#define TIM2_ARR REGISTER(0x4000002C)
#define SYSTICK_CSR REGISTER(0xE000E010)
#define SYSTICK_RVR REGISTER(0xE000E014)
#define NVIC_ISER1 REGISTER(0xE000E104)
#define SCB_AIRCR REGISTER(0xE000ED0C)

enum { SR_RXNE = 1 << 5, SR_TXE = 1 << 7 };
enum { CR1_RE = 1 << 2, CR1_TE = 1 << 3, CR1_RXNEIE = 1 << 5, CR1_UE = 1 << 13 };
enum { SYSTICK_ON = 1 << 0, SYSTICK_INTERRUPT = 1 << 1, SYSTICK_CORE_CLOCK = 1 << 2 };
enum { RESET_VECTOR = 1, SYSTICK_VECTOR = 15, FIRST_IRQ_VECTOR = 16, USART1_IRQ = 37 };
#define REQUEST_RESET 0x05FA0004u

#define CORE_MHZ 168
#define TIMER_MHZ 1000 /* in QEMU */
#define WAKE_INTERVAL_US 1000

static volatile uint8_t received[1024];
static volatile uint32_t received_count, taken_count;
static uint8_t queued[1024];
static uint32_t queued_count, sent_count;

uint32_t board_microseconds(void) {
    return TIM2_CNT;
}

bool board_receive(uint8_t *byte) {
    if (taken_count == received_count) return false;
    *byte = received[taken_count % sizeof received];
    taken_count++;
    return true;
}

/* QEMU's port has no interrupt for sending, so the main loop hands it whatever it has room for. */
static void send_what_fits(void) {
    while (sent_count != queued_count && USART1_SR & SR_TXE) USART1_DR = queued[sent_count++ % sizeof queued];
}

void board_send(const uint8_t *bytes, size_t count) {
    if (count > sizeof queued - (queued_count - sent_count)) return;
    while (count--) queued[queued_count++ % sizeof queued] = *bytes++;
    send_what_fits();
}

static void on_byte(void) {
    while (USART1_SR & SR_RXNE) {
        uint8_t byte = (uint8_t)USART1_DR;
        if (received_count - taken_count < sizeof received) received[received_count++ % sizeof received] = byte;
    }
}

static void on_wake(void) {}

static void on_crash(void) {
    firmware_start();
    SCB_AIRCR = REQUEST_RESET;
    for (;;) {}
}

static void run(void) {
    TIM2_PSC = TIMER_MHZ - 1;
    TIM2_ARR = UINT32_MAX;
    TIM2_EGR = 1;
    TIM2_CR1 = 1;
    SYSTICK_RVR = CORE_MHZ * WAKE_INTERVAL_US - 1;
    SYSTICK_CSR = SYSTICK_ON | SYSTICK_INTERRUPT | SYSTICK_CORE_CLOCK;
    USART1_CR1 = CR1_UE | CR1_TE | CR1_RE | CR1_RXNEIE;
    NVIC_ISER1 = 1u << (USART1_IRQ - 32);

    firmware_start();
    for (;;) {
        send_what_fits();
        if (firmware_poll() < WAKE_INTERVAL_US || sent_count != queued_count) continue;
        /* A byte that came between the test and the sleep would otherwise wait for the next wake-up. */
        __asm__ volatile("cpsid i" ::: "memory");
        if (taken_count == received_count) __asm__ volatile("wfi");
        __asm__ volatile("cpsie i" ::: "memory");
    }
}

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[]; /* from board_netduino.ld */

void on_reset(void) {
    for (uint32_t *from = data_image, *to = data_start; to < data_end;) *to++ = *from++;
    for (uint32_t *to = bss_start; to < bss_end;) *to++ = 0;
    run();
}

/* The linker puts the top of the stack before these, as vector 0. A vector left at zero ends in a hard fault. */
__attribute__((used, section(".vectors"))) static void (*const vectors[])(void) = {
    on_reset,
    on_crash, /* NMI */
    on_crash, /* hard fault */
    [SYSTICK_VECTOR - RESET_VECTOR] = on_wake,
    [FIRST_IRQ_VECTOR + USART1_IRQ - RESET_VECTOR] = on_byte,
};
