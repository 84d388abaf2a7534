/* `fuzz SEED` runs all nodes of a dispatch on one line that goes wrong in many ways. Build it with the sanitizers.
 * At the end the line is only noisy, and it prints the price at which each node has settled. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "qdpd.c"

static qdpd_node *nodes[AGENTS];
static uint64_t state;
static double now;

static unsigned below(unsigned limit) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (unsigned)(state >> 33) % limit;
}

static void deliver(const uint8_t *bytes, size_t count) {
    now += (double)count * BYTE_SECONDS;
    for (int i = 0; i < AGENTS; i++) {
        size_t first = below((unsigned)count + 1);
        qdpd_receive(nodes[i], bytes, first, now);
        qdpd_receive(nodes[i], bytes + first, count - first, now);
        assert(nodes[i]->framing.count < sizeof nodes[i]->framing.bytes);
    }
}

/* One in `rarity` bytes is damaged. */
static void run_a_turn(unsigned rarity) {
    int first = 0;
    for (int i = 0; i < AGENTS; i++)
        if (qdpd_next_time(nodes[i], now) < qdpd_next_time(nodes[first], now)) first = i;
    now = larger(now, qdpd_next_time(nodes[first], now));
    assert(isfinite(now));
    uint8_t turn[QDPD_TURN_BYTES];
    size_t count = qdpd_send(nodes[first], turn, now);
    for (size_t i = 0; i < count; i++) turn[i] ^= below(rarity) ? 0 : (uint8_t)below(256);
    deliver(turn, count);
    double output = qdpd_output(nodes[first]);
    assert(isfinite(*qdpd_x(nodes[first])));
    qdpd_generator unit = nodes[first]->generator;
    assert(is_offline(nodes[first]) || (output >= unit.pmin && output <= unit.pmax));
    assert((qdpd_problem(nodes[first]) != NULL) == (qdpd_status(nodes[first]) >= QDPD_DEGRADED));
}

/* Sends noise, or a packet that passes its check and holds anything; or restarts a node, or tells it something. */
static void misbehave(void) {
    uint8_t bytes[QDPD_TURN_BYTES], packet[QDPD_TURN_BYTES];
    outbox out = {packet, 0, false};
    qdpd_node *node = nodes[below(AGENTS)];
    unsigned kind = below(100);
    for (size_t i = 0; i < sizeof bytes; i++) bytes[i] = below(4) ? (uint8_t)below(256) : below(2) ? 0x00 : 0xFF;
    if (kind < 40) {
        deliver(bytes, below(sizeof bytes));
    } else if (kind < 96) {
        int head = (int)below(CHECKSUM + 1);
        if (head == HELLO && below(50)) write_number(bytes, WORD_BYTES, node->membership.epoch + below(5) - 2);
        if (head < HELLO && below(4)) bytes[0] &= 0xFC;
        add_packet(node, &out, head, bytes, below(2));
        deliver(packet, out.count);
    } else if (kind < 97) {
        assert(qdpd_init(node, node->agent));
    } else {
        qdpd_change change = {below(128) & below(128), below(600), below(99), below(3) / 50.0, below(5),
                              below(20), below(99), below(2 << AGENTS) & below(2 << AGENTS) & below(2 << AGENTS)};
        qdpd_update(node, &change);
    }
}

static void restart_all(void) {
    for (int i = 0; i < AGENTS; i++) assert(qdpd_init(nodes[i], i + 1));
}

static bool have_settled(void) {
    for (int i = 0; i < AGENTS; i++)
        if (qdpd_status(nodes[i]) != QDPD_SETTLED) return false;
    return true;
}

int main(int count, char **words) {
    assert(count == 2);
    state = strtoull(words[1], NULL, 10);
    for (int i = 0; i < AGENTS; i++) nodes[i] = malloc(sizeof(qdpd_node)); /* The sanitizer guards each one's ends. */
    for (int session = 0; session < 12; session++) {
        restart_all();
        for (int turn = 0; turn < 4000; turn++) {
            run_a_turn(200);
            if (turn > 200 * session && !below(2 + 4 * (unsigned)session)) misbehave();
        }
    }
    restart_all();
    while (!have_settled()) run_a_turn(50);
    for (int i = 0; i < AGENTS; i++) {
        printf("%.17g\n", *qdpd_x(nodes[i]));
        free(nodes[i]);
    }
    return 0;
}
