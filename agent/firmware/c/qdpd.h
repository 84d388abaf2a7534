/* One node of a qdpd plan on a serial bus, in C99. It allocates nothing, has no global state, and does no I/O.
 *
 *     qdpd_init(&node, agent);
 *     for (;;) {
 *         qdpd_receive(&node, bytes, count, now);      whatever the UART has received
 *         count = qdpd_send(&node, turn, now);         write these bytes to the UART at once
 *         sleep until a byte arrives, or until qdpd_next_time(&node, now)
 *     }
 *
 * Times are seconds on any clock that starts at 0 or later and never goes back. Agents are numbered from 1. Calls on
 * one node must not interrupt each other, so an interrupt handler should only queue the bytes that it receives. */
#ifndef QDPD_H
#define QDPD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "qdpd_plan.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A set of agents has one bit for each, as in QDPD_AGENT(2) | QDPD_AGENT(4). */
#if QDPD_AGENTS <= 32
typedef uint32_t qdpd_set;
#else
typedef uint64_t qdpd_set;
#endif
#define QDPD_AGENT(number) ((qdpd_set)1 << ((number) - 1))

enum {
    QDPD_VALUES = 2 * QDPD_DIMENSION, /* A frame holds x and then lambda. */
    QDPD_FRAME_BYTES = (2 + QDPD_VALUES * QDPD_CODE_BITS + 7) / 8,
    QDPD_BITMAP_BYTES = (QDPD_DEGREE + 7) / 8,
    QDPD_HELLO_BYTES = 4 + QDPD_BITMAP_BYTES,
    QDPD_BODY_BYTES = QDPD_FRAME_BYTES > QDPD_HELLO_BYTES ? QDPD_FRAME_BYTES : QDPD_HELLO_BYTES,
    /* The longest turn has a hello, a checksum, three frames and a digest, each with a head and a check. */
    QDPD_TURN_BYTES = QDPD_HELLO_BYTES + 4 + 3 * QDPD_FRAME_BYTES + 4 + 6 * (1 + QDPD_CHECK_BYTES)
};

/* Do not act on the output or on x while the status is QDPD_STARTING. */
typedef enum { QDPD_STARTING, QDPD_MOVING, QDPD_SETTLED, QDPD_DEGRADED, QDPD_INFEASIBLE, QDPD_FAILED } qdpd_state;

/* A generator makes a power P from pmin to pmax at the cost c2 P^2 + c1 P. A plan's demand overrides its `load`. */
typedef struct {
    double c2, c1, pmin, pmax, load;
} qdpd_generator;

/* This writes the gradient of a smooth, convex cost at x. Both arrays have QDPD_DIMENSION numbers. */
typedef void qdpd_gradient(const void *context, const double *x, double *gradient);

/* This is the context of qdpd_quadratic_gradient, which gives hessian x + at_zero. */
typedef struct {
    double hessian[QDPD_DIMENSION][QDPD_DIMENSION], at_zero[QDPD_DIMENSION];
} qdpd_quadratic;

enum {
    QDPD_SET_DEMAND = 1, QDPD_SET_LOAD = 2, QDPD_SET_C2 = 4, QDPD_SET_C1 = 8, QDPD_SET_PMIN = 16, QDPD_SET_PMAX = 32,
    QDPD_SET_OFFLINE = 64
};

/* The flags in `given` say which of the other fields count. All but `offline` are for a generator. */
typedef struct {
    unsigned given;
    double demand, load, c2, c1, pmin, pmax;
    qdpd_set offline;
} qdpd_change;

typedef struct qdpd_node qdpd_node;

/* Each of these starts a node: with the cost that the plan holds for the agent, with a generator, or with a gradient
 * whose context outlives the node. They return false if there is no such agent, or the cost is missing or invalid.
 * A node must stay at its address from then on. */
bool qdpd_init(qdpd_node *node, int agent);
bool qdpd_init_generator(qdpd_node *node, int agent, const qdpd_generator *generator);
bool qdpd_init_gradient(qdpd_node *node, int agent, qdpd_gradient *gradient, const void *context);
qdpd_gradient qdpd_quadratic_gradient;

/* Takes any bytes from the line, in pieces of any size. Noise and the node's own echo do no harm. */
void qdpd_receive(qdpd_node *node, const uint8_t *bytes, size_t count, double now);
/* Does what is due, and returns how many bytes it has put in `turn`. That is 0 unless it is this node's turn. */
size_t qdpd_send(qdpd_node *node, uint8_t turn[QDPD_TURN_BYTES], double now);
/* Returns when to call qdpd_send again if no byte arrives. It does no harm to call it sooner. */
double qdpd_next_time(qdpd_node *node, double now);
/* Tells the node what has changed. If any of it is invalid, such as a demand or load above QDPD_MOST_DEMAND, it
   returns false and changes nothing. */
bool qdpd_update(qdpd_node *node, const qdpd_change *change);

qdpd_state qdpd_status(const qdpd_node *node);
/* Returns a sentence if the node is degraded, infeasible or failed, and otherwise NULL. */
const char *qdpd_problem(const qdpd_node *node);
const double *qdpd_x(const qdpd_node *node);
/* Returns the power that a generator should make, or NaN for any other cost. */
double qdpd_output(const qdpd_node *node);
int64_t qdpd_round(const qdpd_node *node);
/* Returns the neighbours with which contact is lost in either direction. */
qdpd_set qdpd_silent(const qdpd_node *node);

/* All that follows is private. It is here so that a program can give a node static storage. */

/* A stream's sender and its receivers each keep a copy of this, and all copies agree to the last bit. */
typedef struct {
    double decoded[QDPD_VALUES], step[QDPD_VALUES];
    int8_t run[QDPD_VALUES]; /* This counts the outermost codes in a row, and is negative for the lowest code. */
} qdpd_stream;

typedef struct {
    qdpd_stream stream;
    uint8_t early[QDPD_FRAME_BYTES]; /* A frame that came early. It is decoded when the next round starts. */
    uint8_t vote, vote_age;
} qdpd_link;

/* This counts for how many rounds the state and the output have stayed near their anchors. */
typedef struct {
    double state[QDPD_VALUES], power;
    uint32_t rounds;
    bool has_anchors;
} qdpd_rest;

/* Anti-windup: detects a price that drifts while the output is at a limit, and holds it back with a spring. */
typedef struct {
    double mean, slope, wall, stiffness, pull;
    int8_t direction;
    bool has_spring, is_reached;
} qdpd_limit;

/* All of this starts afresh in each epoch. */
typedef struct {
    double state[QDPD_VALUES], slope[QDPD_DIMENSION];
    double chosen; /* This is the output that the last step chose, where a linear cost leaves it open. */
    double began_at, overdue_at, progressed_at, asked_at, disputed_since;
    int64_t sent;
    qdpd_stream own;
    qdpd_link links[QDPD_DEGREE];
    qdpd_rest coarse, fine; /* These must last for the node to be near, and to have settled. */
    qdpd_limit limit;
    qdpd_set neighbours, awaited, early, unheard, agreeing, disagreeing;
    uint32_t number, digest, random;
    uint8_t recent[2][QDPD_FRAME_BYTES], vote, requests;
    bool is_owed[2], owes_digest, has_begun, is_near, is_corrupt, has_diverged;
} qdpd_epoch;

typedef struct {
    double heard_at[QDPD_DEGREE], mutual_at[QDPD_DEGREE], spoke_at, greeted_at, reviewed_at;
    uint32_t epoch, epochs[QDPD_DEGREE];
    qdpd_set offline, expected, heard, hearing, members, last_heard, last_expected;
    bool has_announced, owes_hello;
} qdpd_membership;

typedef struct {
    double slot, quiet_since, wanted, ready, sent_at, packet_end, heard_at;
    double turnaround, latency, backoff, disorder, gaps[5];
    uint8_t speaker, last_heard, credit;
    bool has_ended, is_pipelined, was_on_cue, was_repeat, is_after_hello;
} qdpd_turns;

typedef struct {
    uint8_t bytes[1 + QDPD_BODY_BYTES + QDPD_CHECK_BYTES + 1], count;
    bool is_in_step, is_after_turn, skipped_stray, expects_stray, may_look_ahead;
} qdpd_framing;

struct qdpd_node {
    qdpd_gradient *gradient;
    const void *context;
    void (*flow)(qdpd_node *node, double *x, const double *drive);
    uint8_t agent;
    bool is_generator, has_demand, has_held, has_failed;
    qdpd_framing framing;
    qdpd_generator generator;
    double demand, low, high, ramp; /* Between the prices `low` and `high`, the output rises with the slope `ramp`. */
    double now, free_at;
    double held_x[QDPD_DIMENSION], held_slope[QDPD_DIMENSION], held_power;
    int64_t earlier_rounds;
    qdpd_membership membership;
    qdpd_turns turns;
    qdpd_epoch epoch;
};

#ifdef __cplusplus
}
#endif
#endif
