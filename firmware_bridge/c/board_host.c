/* The clock and the serial port of a POSIX program, whose wire is its standard input and output. */
#define _POSIX_C_SOURCE 200809L

#include <stdlib.h>
#include <sys/select.h>
#include <time.h>
#include <unistd.h>

#include "board.h"
#include "firmware.h"

static uint8_t received[4096];
static size_t received_count, taken_count;

uint32_t board_microseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)now.tv_sec * 1000000u + (uint32_t)(now.tv_nsec / 1000);
}

bool board_receive(uint8_t *byte) {
    if (taken_count == received_count) return false;
    *byte = received[taken_count++];
    return true;
}

void board_send(const uint8_t *bytes, size_t count) {
    if (write(STDOUT_FILENO, bytes, count) < 0) exit(EXIT_FAILURE);
}

int main(void) {
    firmware_start();
    for (;;) {
        struct timeval spare = {0, (suseconds_t)firmware_poll()};
        if (taken_count < received_count) continue;
        fd_set input;
        FD_ZERO(&input);
        FD_SET(STDIN_FILENO, &input);
        if (select(STDIN_FILENO + 1, &input, NULL, NULL, &spare) <= 0) continue;
        ssize_t count = read(STDIN_FILENO, received, sizeof received);
        if (count <= 0) return EXIT_SUCCESS;
        received_count = (size_t)count;
        taken_count = 0;
    }
}
