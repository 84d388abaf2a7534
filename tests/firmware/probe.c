/* Opens the C node's layers below the line to ctypes. */
#include "qdpd.c"

const size_t node_bytes = sizeof(qdpd_node), turn_bytes = QDPD_TURN_BYTES;
const char *const names[] = QDPD_NAMES;

double probe_expm1(double z) { return exp_less_one(z); }
double probe_log1p(double y) { return log_one_plus(y); }
double probe_next_time(qdpd_node *node) { return wanted_time(node); }

size_t probe_send(qdpd_node *node, uint8_t *turn, double now) {
    outbox out = {turn, 0, false};
    send_packets(node, &out, now);
    return out.count;
}

int probe_origin(const uint8_t *packet, size_t count) { return origin_of(packet, count); }

void probe_receive(qdpd_node *node, const uint8_t *packet, size_t count, double now) {
    int origin = origin_of(packet, count);
    if (origin != NO_ORIGIN) take_packet(node, origin / ORIGINS_PER_AGENT + 1, packet, origin & ASKS, now);
}

/* Encodes the values as the node's next frame, and returns the checksum. `after` gets what they decode to. */
uint32_t probe_encode(qdpd_node *node, const double *values, int count, uint8_t *frame, double *after) {
    encode(&node->epoch.own, values, count, frame);
    decode(&node->epoch.own, frame);
    memcpy(after, node->epoch.own.decoded, sizeof node->epoch.own.decoded);
    return checksum(&node->epoch.own);
}
