/* Ends the process if a signal to stop goes unheeded. No Python code can, while a library holds the interpreter. */

#define _POSIX_C_SOURCE 200809L

#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

#include "kernels.h"

/* Both in milliseconds. */
enum {
    TICK = 100,
    FOR_LAUNCHER = 500 /* to act on what it was sent, before this rank exits */
};

static struct {
    int signals; /* Python writes the number of each signal to this pipe */
    int grace;   /* milliseconds */
    int code;
    int hydra;   /* the socket to MPICH's mpirun, or -1 */
    const volatile uint8_t *is_armed;
    const char *message;
} watchdog;

static void *watch(void *unused)
{
    struct pollfd signals = {.fd = watchdog.signals, .events = POLLIN};
    int is_signalled = 0;
    for (int waited = 0; waited < watchdog.grace;) {
        if (poll(&signals, 1, is_signalled ? TICK : -1) > 0) {
            uint8_t number;
            if (read(signals.fd, &number, 1) != 1) {
                close(signals.fd);
                return unused;
            }
            is_signalled |= number == SIGUSR1 || number == SIGTERM || number == SIGINT;
        } else {
            waited = is_signalled && *watchdog.is_armed ? waited + TICK : 0;
        }
    }
    dprintf(STDOUT_FILENO, "%s", watchdog.message);
    poll(NULL, 0, FOR_LAUNCHER); /* the launcher drops output that it has not passed on when the first rank exits */
    /* Hydra kills the other ranks then, and may report that kill's status unless it is given one, in PMI's words. */
    if (watchdog.hydra >= 0 && dprintf(watchdog.hydra, "cmd=abort exitcode=%d\n", watchdog.code) > 0)
        poll(NULL, 0, FOR_LAUNCHER);
    _exit(watchdog.code);
}

/* Watches until the other end of the pipe is closed. */
int start_watchdog(int64_t signals, double grace, int64_t code, int64_t hydra, const uint8_t *is_armed,
                   const uint8_t *message)
{
    watchdog.signals = signals;
    watchdog.grace = 1000 * grace;
    watchdog.code = code;
    watchdog.hydra = hydra;
    watchdog.is_armed = is_armed;
    watchdog.message = (const char *)message;
    pthread_t thread;
    return pthread_create(&thread, NULL, watch, NULL) != 0 || pthread_detach(thread) != 0;
}
