/* Firmware for Arm's MPS2 board with a Cortex-M3 (AN385), as QEMU models it. docs/firmware.md says how to build it.
 * UART 0 is on the bus. UART 1 is a console. At each change of status it prints the status and the output's bits, in
 * hexadecimal; and it takes a new demand as a whole number on a line. */
#include <string.h>

#include "qdpd.h"

typedef struct {
    volatile uint32_t data, state, control, interrupt, divider;
} uart;
typedef struct {
    volatile uint32_t control, value, reload;
} timer;
typedef struct {
    volatile uint32_t control, reload;
} ticker;

#define BUS ((uart *)0x40004000)
#define CONSOLE ((uart *)0x40005000)
#define TIMER ((timer *)0x40000000)
#define SYSTICK ((ticker *)0xE000E010)
#define INTERRUPT_CONTROL (*(volatile uint32_t *)0xE000ED04)
enum { CLOCK_HERTZ = 25000000, SENDING_IS_FULL = 1, HAS_RECEIVED = 2, SEND_AND_RECEIVE = 3, CLEAR_SYSTICK = 1 << 25 };
enum { TIMER_ON = 1, SYSTICK_ON = 7, TICKS_PER_SECOND = 2000 };

static qdpd_node node;

static void put(uart *port, uint8_t byte) {
    while (port->state & SENDING_IS_FULL) continue;
    port->data = byte;
}

/* The timer counts down, and wraps round every 172 s. */
static double seconds(void) {
    static uint64_t elapsed;
    elapsed += (uint32_t)(~TIMER->value - (uint32_t)elapsed);
    return (double)elapsed / CLOCK_HERTZ;
}

static void report(qdpd_state status, double output) {
    uint64_t bits;
    memcpy(&bits, &output, sizeof bits);
    put(CONSOLE, (uint8_t)('0' + status));
    put(CONSOLE, ' ');
    for (int shift = 60; shift >= 0; shift -= 4) put(CONSOLE, (uint8_t)"0123456789abcdef"[bits >> shift & 15]);
    put(CONSOLE, '\n');
}

static void read_console(void) {
    static uint32_t demand;
    while (CONSOLE->state & HAS_RECEIVED) {
        uint32_t digit = CONSOLE->data - '0';
        if (digit > 9 && demand) qdpd_update(&node, &(qdpd_change){.given = QDPD_SET_DEMAND, .demand = demand});
        demand = digit > 9 ? 0 : 10 * demand + digit;
    }
}

int main(void) {
    BUS->divider = CONSOLE->divider = (uint32_t)(CLOCK_HERTZ / QDPD_BAUD);
    BUS->control = CONSOLE->control = SEND_AND_RECEIVE;
    TIMER->value = TIMER->reload = UINT32_MAX;
    TIMER->control = TIMER_ON;
    __asm__ volatile("cpsid i"); /* The tick only wakes the processor, and so needs no handler. */
    SYSTICK->reload = CLOCK_HERTZ / TICKS_PER_SECOND;
    SYSTICK->control = SYSTICK_ON;
    qdpd_init(&node, AGENT);

    for (int shown = -1;;) {
        uint8_t bytes[QDPD_TURN_BYTES];
        /* A real UART loses bytes that come during a long call. There, an interrupt handler must queue them. */
        while (BUS->state & HAS_RECEIVED) {
            bytes[0] = (uint8_t)BUS->data;
            qdpd_receive(&node, bytes, 1, seconds());
        }
        size_t count = qdpd_send(&node, bytes, seconds());
        for (size_t i = 0; i < count; i++) put(BUS, bytes[i]);
        read_console();
        qdpd_state status = qdpd_status(&node);
        if ((int)status != shown) report(status, qdpd_output(&node));
        shown = status;
        INTERRUPT_CONTROL = CLEAR_SYSTICK;
        __asm__ volatile("wfi");
    }
}
