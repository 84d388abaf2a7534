/* `node I PORT` runs agent I on a POSIX serial port. It prints and exits as `qdpd node --json` does. */
#define _DEFAULT_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/select.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#include "qdpd.h"

/* A file cost.c may start the node with a cost of your own. It includes qdpd.h, and defines this function to return
 * what qdpd_init_generator or qdpd_init_gradient returns. */
#if defined HAS_COST_C
bool init_with_own_cost(qdpd_node *node, int agent);
#elif defined QDPD_GENERATORS || defined QDPD_QUADRATICS
#define init_with_own_cost qdpd_init
#else
#error "The plan has no cost for C. Write cost.c, with bool init_with_own_cost(qdpd_node *node, int agent)."
#endif

enum { BAD_INPUT = 2, NOT_CONVERGED = 3, FAILED = 4, INTERRUPTED = 130 };
static const double FINISHING_TIMEOUTS = 0.8;
static const char *const STATUSES[] = {"starting", "moving", "settled", "degraded", "infeasible", "failed"};
static const struct {
    double baud;
    speed_t speed;
} SPEEDS[] = {
    {300, B300},       {600, B600},       {1200, B1200},     {2400, B2400},       {4800, B4800},     {9600, B9600},
    {19200, B19200},   {38400, B38400},   {57600, B57600},   {115200, B115200},   {230400, B230400},
#ifdef B1000000
    {460800, B460800}, {500000, B500000}, {921600, B921600}, {1000000, B1000000},
#endif
};

/* The words of a message come from this file or from the system, and so need no escapes in JSON. */
static void stop(int code, const char *what, const char *why) {
    const char *status = code == FAILED ? "failed" : "bad-input";
    fprintf(stderr, "Error: %s: %s.\n", what, why);
    printf("{\"status\": \"%s\", \"message\": \"Error: %s: %s.\"}\n", status, what, why);
    exit(code);
}

static void interrupt(int number) {
    (void)number;
    _exit(INTERRUPTED);
}

static double seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* Opens the port with 8 data bits, no parity, one stop bit and no flow control. */
static int open_port(const char *path) {
    struct termios settings;
    size_t row = 0, rows = sizeof SPEEDS / sizeof *SPEEDS;
    while (row < rows && SPEEDS[row].baud != QDPD_BAUD) row++;
    if (row == rows) stop(BAD_INPUT, "The plan's link.rate is no standard baud rate", "plan again, with one like 9600");
    int port = open(path, O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (port < 0) stop(BAD_INPUT, "Cannot open the port", strerror(errno));
    if (tcgetattr(port, &settings)) stop(BAD_INPUT, "Cannot open the port", "it is not a serial port");
    if (flock(port, LOCK_EX | LOCK_NB)) stop(BAD_INPUT, "The port is busy", "give each agent a port of its own");
    cfmakeraw(&settings);
    settings.c_iflag &= ~(tcflag_t)IXOFF;
    settings.c_cflag = (settings.c_cflag & ~(tcflag_t)(CSTOPB | CRTSCTS)) | CLOCAL | CREAD;
    if (cfsetspeed(&settings, SPEEDS[row].speed) || tcsetattr(port, TCSAFLUSH, &settings) || fcntl(port, F_SETFL, 0))
        stop(BAD_INPUT, "Cannot set the port up", strerror(errno));
    return port;
}

/* Takes what has arrived, or else sends what is due. If there is neither, it waits. */
static void serve(qdpd_node *node, int port) {
    uint8_t bytes[QDPD_TURN_BYTES + 4096];
    double now = seconds(), wait = fmax(0, qdpd_next_time(node, now) - now);
    struct timeval timeout = {(time_t)wait, (suseconds_t)(1e6 * fmod(wait, 1))};
    fd_set ports;
    FD_ZERO(&ports);
    FD_SET(port, &ports);
    if (select(port + 1, &ports, NULL, NULL, &timeout) > 0) {
        ssize_t count = read(port, bytes, sizeof bytes);
        if (count <= 0) stop(FAILED, "The port has stopped working", "plug it in, and start the node again");
        qdpd_receive(node, bytes, (size_t)count, seconds());
        return;
    }
    size_t count = qdpd_send(node, bytes, seconds());
    if (count && write(port, bytes, count) < 0) stop(FAILED, "The port has stopped working", strerror(errno));
}

/* Goes on until the others have had the time to reach this node's verdict, which takes a round per hop. It waits less
 * than a timeout for each round, and so leaves before those that have left count as silent. */
static void finish(qdpd_node *node, int port) {
    int64_t last_round = qdpd_round(node) + QDPD_AGENTS;
    double progressed_at = seconds();
    while (qdpd_round(node) < last_round && seconds() < progressed_at + FINISHING_TIMEOUTS * QDPD_TIMEOUT) {
        int64_t before = qdpd_round(node);
        serve(node, port);
        if (qdpd_round(node) > before) progressed_at = seconds();
    }
    tcdrain(port);
}

static void print_status(const qdpd_node *node) {
    const char *problem = qdpd_problem(node), *separator = "";
    printf("{\"status\": \"%s\", \"round\": %lld, \"x\": [", STATUSES[qdpd_status(node)], (long long)qdpd_round(node));
    for (int i = 0; i < QDPD_DIMENSION; i++) printf("%s%.17g", i ? ", " : "", qdpd_x(node)[i]);
    if (isnan(qdpd_output(node))) printf("], \"output\": null, \"silent\": [");
    else printf("], \"output\": %.17g, \"silent\": [", qdpd_output(node));
    for (int agent = 1; agent <= QDPD_AGENTS; agent++) {
        if (!(qdpd_silent(node) & QDPD_AGENT(agent))) continue;
        printf("%s%d", separator, agent);
        separator = ", ";
    }
    if (problem) printf("], \"problem\": \"%s\"}\n", problem);
    else printf("], \"problem\": null}\n");
    fflush(stdout);
}

int main(int count, char **words) {
    static qdpd_node node;
    char *end;
    if (count != 3) stop(BAD_INPUT, "Give an agent's number and a serial port", "node 1 /dev/ttyUSB0");
    long agent = strtol(words[1], &end, 10);
    char range[40];
    snprintf(range, sizeof range, "give a number from 1 to %d", QDPD_AGENTS);
    if (*end || agent < 1 || agent > QDPD_AGENTS) stop(BAD_INPUT, "The plan has no such agent", range);
    if (!init_with_own_cost(&node, (int)agent)) stop(BAD_INPUT, "The agent's cost is not valid", "see cost.c");
    int port = open_port(words[2]);
    signal(SIGINT, interrupt);

    qdpd_state status = qdpd_status(&node);
    print_status(&node);
    while (status != QDPD_SETTLED && status != QDPD_INFEASIBLE && status != QDPD_FAILED) {
        serve(&node, port);
        if (qdpd_status(&node) != status) print_status(&node);
        status = qdpd_status(&node);
    }
    if (qdpd_problem(&node)) fprintf(stderr, "%s\n", qdpd_problem(&node));

    finish(&node, port);
    return status == QDPD_SETTLED ? 0 : status == QDPD_INFEASIBLE ? NOT_CONVERGED : FAILED;
}
