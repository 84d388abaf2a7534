/* One node of a qdpd plan on a serial bus. qdpd.h explains its calls, and docs/protocol.md in qdpd's manual its rules.
 * This file is the same for every plan. Its sections go from the arithmetic up to the line. */
#include "qdpd.h"

#include <float.h>
#include <math.h>
#include <string.h>

/* All nodes must decode to the same bits, so every operation must be rounded once, to a 64-bit double. */
#if FLT_RADIX != 2 || DBL_MANT_DIG != 53
#error "qdpd needs 64-bit doubles. Look for a compiler option such as -mdouble=64."
#endif
#if FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD < 0
#error "qdpd needs doubles without excess precision. On x86, compile with -msse2 -mfpmath=sse."
#endif
#if defined __FAST_MATH__ || defined __ASSOCIATIVE_MATH__ || __FINITE_MATH_ONLY__
#error "qdpd needs exact IEEE arithmetic. Compile it without -ffast-math, -Ofast and their parts."
#endif
#if !defined __GNUC__ || defined __clang__
#pragma STDC FP_CONTRACT OFF
#elif defined __FP_FAST_FMA && (!defined __STRICT_ANSI__ || __GCC_IEC_559 == 0)
#error "qdpd must not use fused multiply-add. Compile it with -std=c99, and without -ffp-contract=fast."
#endif

enum { DIMENSION = QDPD_DIMENSION, AGENTS = QDPD_AGENTS };

/* Each row lists an agent's neighbours in ascending order, and ends with at least one 0. */
static const uint8_t NEIGHBOURS[AGENTS][QDPD_DEGREE + 1] = QDPD_NEIGHBOURS;
static const double WEIGHTS[AGENTS][QDPD_DEGREE] = QDPD_WEIGHTS;
static const double STARTS[AGENTS][DIMENSION] = QDPD_STARTS;

static double larger(double a, double b) { return b > a ? b : a; }
static double smaller(double a, double b) { return b < a ? b : a; }
static double clamp(double value, double least, double most) { return smaller(larger(value, least), most); }
static bool is_finite(double value) { return fabs(value) <= DBL_MAX; }

/* Returns the Euclidean distance between two vectors like x. A null `b` stands for the origin. */
static double distance(const double *a, const double *b) {
    double sum = 0;
    if (DIMENSION == 1) return fabs(b ? *a - *b : *a);
    for (int i = 0; i < DIMENSION; i++) {
        double apart = b ? a[i] - b[i] : a[i];
        sum += apart * apart;
    }
    return sqrt(sum);
}

static double length(const double *vector) { return distance(vector, NULL); }

/* Tells whether the agent's neighbour at this place in its row belongs to the set. */
static bool has(qdpd_set set, int agent, int place) {
    int neighbour = NEIGHBOURS[agent - 1][place];
    return neighbour && (set & QDPD_AGENT(neighbour));
}

static qdpd_set neighbours_of(int agent) {
    qdpd_set set = 0;
    for (const uint8_t *other = NEIGHBOURS[agent - 1]; *other; other++) set |= QDPD_AGENT(*other);
    return set;
}

/* Returns the place of a neighbour in the agent's row. */
static int place_of(int neighbour, int agent) {
    int place = 0;
    while (NEIGHBOURS[agent - 1][place] != neighbour) place++;
    return place;
}

/* ---- Packets ---- */

enum { MOVING, DISPUTED, NEAR, SETTLED, AT_LIMIT };                      /* These are the levels of a vote. */
enum { HELLO = AT_LIMIT * AGENTS + 1, DIGEST, CHECKSUM };                /* A lower head is the vote of a frame. */
enum { GOES_ON = 1, ASKS = 2, ORIGINS_PER_AGENT = 4, NO_ORIGIN = -1 };   /* An origin is a sender and two flags. */
enum { WORD_BYTES = 4 };                                                 /* An epoch, a digest or a checksum. */
static const uint32_t ORIGIN_WORDS[ORIGINS_PER_AGENT * AGENTS] = QDPD_ORIGIN_WORDS;
static const uint32_t CRC16_POLYNOMIAL = 0x1021, CRC32_POLYNOMIAL = 0xEDB88320;

/* These are the packets of one turn, end to end. */
typedef struct {
    uint8_t *bytes;
    size_t count;
    bool has_repeat;
} outbox;

static uint32_t read_number(const uint8_t *bytes, int count) {
    uint32_t number = 0;
    for (int i = 0; i < count; i++) number = number << 8 | bytes[i];
    return number;
}

static void write_number(uint8_t *bytes, int count, uint32_t number) {
    for (int i = count - 1; i >= 0; i--, number >>= 8) bytes[i] = (uint8_t)number;
}

static uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Continues a CRC-32, as zlib has it, over one byte. */
static uint32_t crc32_byte(uint32_t crc, uint8_t byte) {
    crc = ~crc ^ byte;
    for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? CRC32_POLYNOMIAL : 0);
    return ~crc;
}

static uint32_t crc16_byte(uint32_t crc, uint8_t byte) {
    crc ^= (uint32_t)byte << 8;
    for (int bit = 0; bit < 8; bit++) crc = crc << 1 ^ (crc & 0x8000 ? CRC16_POLYNOMIAL : 0);
    return crc & 0xFFFF;
}

/* Continues a CRC-32 over a big-endian number of `count` bytes. */
static uint32_t crc32_number(uint32_t crc, uint64_t number, int count) {
    while (count--) crc = crc32_byte(crc, (uint8_t)(number >> 8 * count));
    return crc;
}

static uint32_t packet_crc(const uint8_t *bytes, size_t count) {
    uint32_t crc = QDPD_CHECK_SEED;
    while (count--) crc = QDPD_CHECK_BYTES == 2 ? crc16_byte(crc, *bytes++) : crc32_byte(crc, *bytes++);
    return crc;
}

/* Returns the length of a packet with this head, or 0 if there is no such head. */
static size_t packet_bytes(int head) {
    size_t body = head < HELLO ? QDPD_FRAME_BYTES : head == HELLO ? QDPD_HELLO_BYTES : WORD_BYTES;
    return head <= CHECKSUM ? 1 + body + QDPD_CHECK_BYTES : 0;
}

/* Returns the origin of the packet that starts these bytes, or NO_ORIGIN if no whole, intact one does. */
static int origin_of(const uint8_t *bytes, size_t count) {
    size_t size = count ? packet_bytes(bytes[0]) : 0, checked = size - QDPD_CHECK_BYTES;
    if (!size || size > count) return NO_ORIGIN;
    uint32_t word = packet_crc(bytes, checked) ^ read_number(bytes + checked, QDPD_CHECK_BYTES);
    for (int origin = 0; origin < ORIGINS_PER_AGENT * AGENTS; origin++)
        if (ORIGIN_WORDS[origin] == word) return origin;
    return NO_ORIGIN;
}

/* Adds a packet to the turn. The one before it then gets the flag GOES_ON, which flips the same bits in any check. */
static void add_packet(const qdpd_node *node, outbox *out, int head, const uint8_t *body, bool asks) {
    uint8_t *packet = out->bytes + out->count;
    size_t checked = packet_bytes(head) - QDPD_CHECK_BYTES;
    uint32_t word = ORIGIN_WORDS[ORIGINS_PER_AGENT * (node->agent - 1) + (asks ? ASKS : 0)];
    if (out->count) {
        uint8_t *check = packet - QDPD_CHECK_BYTES;
        uint32_t flag = ORIGIN_WORDS[0] ^ ORIGIN_WORDS[GOES_ON];
        write_number(check, QDPD_CHECK_BYTES, read_number(check, QDPD_CHECK_BYTES) ^ flag);
    }
    packet[0] = (uint8_t)head;
    memcpy(packet + 1, body, checked - 1);
    write_number(packet + checked, QDPD_CHECK_BYTES, packet_crc(packet, checked) ^ word);
    out->count += checked + QDPD_CHECK_BYTES;
}

static void add_word(const qdpd_node *node, outbox *out, int head, uint32_t word, bool asks) {
    uint8_t body[WORD_BYTES];
    write_number(body, WORD_BYTES, word);
    add_packet(node, out, head, body, asks);
}

/* ---- Frames and the range ---- */

enum { COUNT_BITS = 2, COUNT_MASK = 3, FRAME_BITS = COUNT_BITS + QDPD_VALUES * QDPD_CODE_BITS };
static const uint32_t TOP_CODE = QDPD_LEVELS - 1;
static const double MIDDLE_CODE = (QDPD_LEVELS - 1) / 2.0, INNER_FACTOR = 0.89;
/* Factors for the quantizer step: first after the opposite outermost code, then after runs of 1 to 6 equal ones. */
#if QDPD_LEVELS == 2
static const double OUTER_FACTORS[] = {0.92, 1.0, 0.95, 1.1, 1.45, 1.6, 4.0};
#elif QDPD_LEVELS == 3
static const double OUTER_FACTORS[] = {0.92, 0.95, 1.1, 1.5, 1.5, 1.6, 4.0};
#else
static const double OUTER_FACTORS[] = {1.2, 1.1, 1.3, 1.4, 1.6, 1.6, 4.0};
#endif

static uint32_t read_code(const uint8_t *frame, int index) {
    uint32_t code = 0;
    int first = COUNT_BITS + index * QDPD_CODE_BITS;
    for (int bit = first; bit < first + QDPD_CODE_BITS; bit++) code = code << 1 | (frame[bit / 8] >> (7 - bit % 8) & 1);
    return code;
}

static void write_code(uint8_t *frame, int index, uint32_t code) {
    int first = COUNT_BITS + index * QDPD_CODE_BITS;
    for (int bit = first + QDPD_CODE_BITS - 1; bit >= first; bit--, code >>= 1)
        frame[bit / 8] |= (uint8_t)((code & 1) << (7 - bit % 8));
}

static bool is_well_formed(const uint8_t *frame) {
    int padding = 8 * QDPD_FRAME_BYTES - FRAME_BITS;
    for (int i = 0; i < QDPD_VALUES; i++)
        if (read_code(frame, i) > TOP_CODE) return false;
    return !(frame[QDPD_FRAME_BYTES - 1] & ((1 << padding) - 1));
}

static void encode(const qdpd_stream *stream, const double *values, int count, uint8_t *frame) {
    memset(frame, 0, QDPD_FRAME_BYTES);
    frame[0] = (uint8_t)(count << (8 - COUNT_BITS));
    for (int i = 0; i < QDPD_VALUES; i++) {
        double position = (values[i] - stream->decoded[i]) / stream->step[i] + MIDDLE_CODE + 0.5;
        write_code(frame, i, position > 0 ? (uint32_t)smaller(position, TOP_CODE) : 0);
    }
}

/* Returns the factor for the step after this code, and updates the run of outermost codes. */
static double step_factor(uint32_t code, int8_t *run) {
    int side = code == 0 ? -1 : code == TOP_CODE, before = side * *run;
    int count = before > 0 ? before + (before < QDPD_LONGEST_RUN) : 1;
    *run = (int8_t)(side * count);
    if (side) return OUTER_FACTORS[before < 0 ? 0 : count];
    return code >= (TOP_CODE + 3) / 4 && code <= 3 * TOP_CODE / 4 ? INNER_FACTOR : 1.0;
}

static void decode(qdpd_stream *stream, const uint8_t *frame) {
    for (int i = 0; i < QDPD_VALUES; i++) {
        uint32_t code = read_code(frame, i);
        /* The product is volatile so that even a compiler that escapes the checks above cannot fuse it with the sum. */
        volatile double change = (code - MIDDLE_CODE) * stream->step[i];
        stream->decoded[i] += change;
        double least = larger(4 * DBL_EPSILON * fabs(stream->decoded[i]), DBL_EPSILON * QDPD_SCALE);
        stream->step[i] = larger(stream->step[i] * step_factor(code, &stream->run[i]), least);
    }
}

/* Returns the CRC-32 of the decoded values, each as a little-endian double. */
static uint32_t checksum(const qdpd_stream *stream) {
    uint32_t crc = 0;
    for (int i = 0; i < QDPD_VALUES; i++) {
        uint64_t bits = bits_of(stream->decoded[i]);
        for (size_t byte = 0; byte < sizeof bits; byte++, bits >>= 8) crc = crc32_byte(crc, (uint8_t)bits);
    }
    return crc;
}

/* ---- Costs. Each has a gradient, and a flow that follows dx/dt = -gradient(x) - drive for QDPD_SPAN. ---- */

static const double SAME_PRICE = 1e-13, RAMP_TOLERANCE = 1e-10, LEAST_RAMP_WIDTH = 1e-100;
static const double LEAST_EXPONENT = -40, SERIES_RANGE = 1.0 / 16;
enum { SERIES_TERMS = 9 };

/* Returns e^z - 1 for z <= 0. This and the next function stand in for expm1 and log1p, which take 2 kB of flash. */
static double exp_less_one(double z) {
    double sum = 0;
    int halvings = 0;
    for (z = larger(z, LEAST_EXPONENT); z < -SERIES_RANGE; z /= 2) halvings++;
    for (int term = SERIES_TERMS; term > 0; term--) sum = z / term * (1 + sum);
    while (halvings--) sum *= 2 + sum;
    return sum;
}

/* Returns log(1 + y) for -1 < y <= 0, by Newton's method. */
static double log_one_plus(double y) {
    for (double z = 0;;) {
        double reached = exp_less_one(z), next = z - (reached - y) / (1 + reached);
        if (!(next < z)) return z;
        z = next;
    }
}

static bool is_linear(const qdpd_generator *unit) { return unit->c2 == 0 && unit->pmin < unit->pmax; }

static double power_at(const qdpd_node *node, double price) {
    const qdpd_generator *unit = &node->generator;
    if (!is_linear(unit)) return clamp(unit->pmin + node->ramp * (price - node->low), unit->pmin, unit->pmax);
    double width = SAME_PRICE * fabs(price);
    if (price - width > unit->c1) return unit->pmax;
    return price + width < unit->c1 ? unit->pmin : clamp(node->epoch.chosen, unit->pmin, unit->pmax);
}

/* The gradient of a generator is its output less its load, and x is the price. */
static void generator_gradient(const void *context, const double *x, double *gradient) {
    const qdpd_node *node = context;
    const qdpd_generator *unit = &node->generator;
    if (is_linear(unit)) *gradient = power_at(node, *x) - unit->load;
    else *gradient = (unit->pmin - unit->load) + node->ramp * (clamp(*x, node->low, node->high) - node->low);
}

/* A linear cost takes one implicit step, since its exact flow would stop at c1 and leave the output undecided. */
static double linear_flow(qdpd_node *node, double point) {
    const qdpd_generator *unit = &node->generator;
    double penalty = 1 / QDPD_SPAN, pushed = penalty * (unit->c1 - point);
    double below = unit->pmin - unit->load + pushed, above = unit->pmax - unit->load + pushed;
    if (below < 0 && above >= 0) {
        node->epoch.chosen = unit->pmin + below / (below - above) * (unit->pmax - unit->pmin);
        return unit->c1;
    }
    node->epoch.chosen = below < 0 ? unit->pmax : unit->pmin;
    return point + (unit->load - node->epoch.chosen) / penalty;
}

/* The price moves at a constant speed outside the ramp, and decays exponentially on it. */
static void generator_flow(qdpd_node *node, double *x, const double *drive) {
    if (is_linear(&node->generator)) {
        *x = linear_flow(node, *x - QDPD_SPAN * *drive);
        return;
    }
    for (double span = QDPD_SPAN, gradient;;) {
        generator_gradient(node, x, &gradient);
        double velocity = -gradient - *drive, sign = velocity > 0 ? 1 : -1;
        double entrance = sign > 0 ? node->low : node->high, way_out = sign > 0 ? node->high : node->low;
        bool is_before = sign * *x < sign * entrance, is_past = sign * *x >= sign * way_out;
        double slope = is_before || is_past ? 0 : node->ramp, edge = is_before ? entrance : way_out;
        double end = *x + velocity * (slope != 0 ? -exp_less_one(-slope * span) / slope : span);
        if (is_past || !(sign * end > sign * edge)) {
            *x = end;
            return;
        }
        double straight = (edge - *x) / velocity;
        *x = edge;
        if (slope * straight >= 1) return; /* The edge is the resting point, and only rounding carried x past it. */
        span = larger(0, span - (slope != 0 ? -log_one_plus(-slope * straight) / slope : straight));
    }
}

static bool is_valid(const qdpd_generator *unit) {
    return is_finite(unit->c2 + unit->c1 + unit->pmin + unit->pmax + unit->load) && unit->c2 >= 0 &&
           unit->pmin <= unit->pmax;
}

/* Sets the cost and the limits. If there is a demand, the load is an equal share of it among those not offline. */
static void set_generator(qdpd_node *node, const qdpd_generator *unit) {
    double range = unit->pmax - unit->pmin;
    int sharing = AGENTS;
    for (qdpd_set gone = node->membership.offline; gone && sharing > 1; gone &= gone - 1) sharing--;
    node->generator = *unit;
    if (node->has_demand) node->generator.load = node->demand / sharing;
    node->low = unit->c1 + 2 * unit->c2 * unit->pmin;
    node->high = unit->c1 + 2 * unit->c2 * unit->pmax;
    node->ramp = unit->c2 != 0 ? 1 / (2 * unit->c2) : 0;
    if (!(fabs(node->ramp * (node->high - node->low) - range) <= RAMP_TOLERANCE * range)) {
        /* A tiny c2 is mostly lost to rounding when added to c1. The ramp must still end at pmax. */
        node->high = larger(node->high, node->low + larger(DBL_EPSILON * fabs(node->low), LEAST_RAMP_WIDTH));
        node->ramp = range / (node->high - node->low);
    }
}

void qdpd_quadratic_gradient(const void *context, const double *x, double *gradient) {
    const qdpd_quadratic *cost = context;
    for (int i = 0; i < DIMENSION; i++) {
        gradient[i] = cost->at_zero[i];
        for (int j = 0; j < DIMENSION; j++) gradient[i] += cost->hessian[i][j] * x[j];
    }
}

/* These are the weights of Bogacki and Shampine's Runge-Kutta pair. The last row gives the error of a step. */
enum { STAGES = 4, MOST_STEPS = 1000 };
static const double STAGE_WEIGHTS[STAGES][STAGES] = {
    {1.0 / 2}, {0, 3.0 / 4}, {2.0 / 9, 1.0 / 3, 4.0 / 9}, {-5.0 / 72, 1.0 / 12, 1.0 / 9, -1.0 / 8}};
static const double FLOW_TOLERANCE = 1e-4, EASY_ERROR = 0.2, LONGER_STEP = 1.5;

/* Takes a trial step of this length from x to `end`. Returns its error, or NaN if it leaves the cost's domain. */
static double try_step(const qdpd_node *node, const double *x, const double *drive, double step, double *end) {
    double slopes[STAGES][DIMENSION], change[DIMENSION];
    memcpy(end, x, sizeof change);
    for (int stage = 0; stage < STAGES; stage++) {
        node->gradient(node->context, end, slopes[stage]);
        for (int i = 0; i < DIMENSION; i++) {
            slopes[stage][i] += drive[i];
            change[i] = 0;
            for (int k = 0; k <= stage; k++) change[i] += step * STAGE_WEIGHTS[stage][k] * slopes[k][i];
            if (stage < STAGES - 1) end[i] = x[i] - change[i];
        }
    }
    return length(change);
}

/* This is the flow of any gradient. Its error is relative to the distance moved, and so shrinks as x converges. */
static void integrate(qdpd_node *node, double *x, const double *drive) {
    double left = QDPD_SPAN, step = left, moved = 0, error = 0, end[DIMENSION];
    double least = (4 * DBL_EPSILON + FLOW_TOLERANCE * QDPD_TOLERANCE) * length(x) + DBL_EPSILON * QDPD_SCALE;
    for (int tries = 0; tries < MOST_STEPS; tries++) {
        error = try_step(node, x, drive, step, end);
        double reach = moved + distance(end, x), allowed = FLOW_TOLERANCE * reach + least;
        if (!(error <= allowed && is_finite(error))) {
            step /= 2;
            continue;
        }
        memcpy(x, end, sizeof end);
        moved = reach;
        left -= step;
        if (left <= 0) return;
        step = smaller(left, error < EASY_ERROR * allowed ? LONGER_STEP * step : step);
    }
    /* A stiff or noisy flow ends early, which must not count as rest. If there is no gradient, the node fails. */
    node->epoch.fine.has_anchors = false;
    if (!is_finite(error)) x[0] = NAN;
}

/* ---- The verdict: how the node grades itself after each round, and how it votes ---- */

enum { LEAST_REST = 10 };
static const double NEAR_TOLERANCE = 1e-3, NEAR_SHARE = 0.1, SETTLED_SHARE = 0.2, ROUNDING = 1e-14;
static const double FAR = 1000, SMOOTHING = 0.2;

/* A round is finished once its frame is sent and no neighbour's frame is awaited. */
static int64_t rounds_done(const qdpd_epoch *epoch) { return epoch->sent - (epoch->awaited != 0); }

/* Returns the level that every node is known to have. On its way up to AT_LIMIT, a vote passes through SETTLED. */
static int common_level(const qdpd_epoch *epoch) {
    int level = epoch->vote / AGENTS;
    return level == SETTLED && epoch->limit.is_reached ? NEAR : level;
}

static bool has_stayed(const double *vector, const double *anchor, double size, double tolerance) {
    return distance(vector, anchor) < tolerance * larger(size, length(vector));
}

/* Counts one more round of rest, or starts again from here. `gap` is the distance to the farthest neighbour. */
static void watch(qdpd_node *node, qdpd_rest *rest, double size, double gap, double tolerance) {
    const double *state = node->epoch.state;
    double power = node->is_generator ? power_at(node, *state) : 0, range = node->generator.pmax - node->generator.pmin;
    bool is_still = rest->has_anchors && gap < tolerance * size && has_stayed(state, rest->state, size, tolerance) &&
                    fabs(power - rest->power) < tolerance * larger(range != 0 ? range : 1, fabs(power));
    if (is_still && rest == &node->epoch.fine)
        is_still = has_stayed(state + DIMENSION, rest->state + DIMENSION, size, tolerance);
    if (is_still) {
        rest->rounds += rest->rounds < UINT32_MAX;
        return;
    }
    *rest = (qdpd_rest){.power = power, .has_anchors = true};
    memcpy(rest->state, state, sizeof rest->state);
}

static bool has_lasted(const qdpd_rest *rest, double rounds) { return rest->rounds >= larger(LEAST_REST, rounds); }

static int own_level(qdpd_node *node) {
    qdpd_epoch *epoch = &node->epoch;
    double size = length(epoch->state), least = QDPD_SCALE < 1 ? QDPD_SCALE : 1, gap = 0;
    double rounds = epoch->is_near ? 0 : (double)rounds_done(epoch);
    /* Movement is measured relative to `size`, which needs a floor in case the answer is 0. */
    if (size <= QDPD_TOLERANCE * least) size = least;
    else size = larger(size, ROUNDING * QDPD_SCALE / (QDPD_TOLERANCE > 0 ? QDPD_TOLERANCE : 1));
    for (int place = 0; place < QDPD_DEGREE; place++)
        if (has(epoch->neighbours, node->agent, place))
            gap = larger(gap, distance(epoch->own.decoded, epoch->links[place].stream.decoded));

    /* Nodes whose costs keep changing never come to rest, so the first test is relaxed as the rounds go by. */
    double late = larger(1, rounds / QDPD_PATIENT_ROUNDS), relaxed = late * late * late * late;
    watch(node, &epoch->coarse, larger(size, NEAR_TOLERANCE * QDPD_SCALE), gap, NEAR_TOLERANCE * relaxed);
    /* In k rounds, x moves by 2 decay k times its error. That error must be within ten tolerances. */
    double rest = larger(LEAST_REST, SETTLED_SHARE * epoch->coarse.rounds), share = smaller(1, 20 * QDPD_DECAY * rest);
    watch(node, &epoch->fine, size, gap, clamp(share * QDPD_TOLERANCE, ROUNDING, QDPD_TOLERANCE));

    if (!has_lasted(&epoch->coarse, NEAR_SHARE * rounds) || epoch->has_diverged) return MOVING;
    if (epoch->neighbours & epoch->disagreeing) return DISPUTED;
    return !(epoch->neighbours & ~epoch->agreeing) && has_lasted(&epoch->fine, rest) ? SETTLED : NEAR;
}

/* Returns the gradient of a scalar cost far from x, in this direction. */
static double slope_beyond(const qdpd_node *node, int direction) {
    double x = *node->epoch.state, beyond[DIMENSION] = {x + direction * FAR * larger(fabs(x), QDPD_SCALE)};
    double slope[DIMENSION];
    node->gradient(node->context, beyond, slope);
    return *slope;
}

/* Notes whether x drifts where the gradient no longer changes, as a price does at an impossible demand. */
static void watch_limit(qdpd_node *node, double slope) {
    qdpd_limit *limit = &node->epoch.limit;
    double x = *node->epoch.state;
    bool may_be = limit->has_spring || (slope == limit->slope && !has_lasted(&node->epoch.fine, 0));
    if (!limit->has_spring) limit->direction = x >= limit->mean ? 1 : -1;
    limit->mean += SMOOTHING * (x - limit->mean);
    limit->slope = slope;
    limit->is_reached = may_be && slope == slope_beyond(node, limit->direction);
}

/* While all nodes are at their limits, a spring holds x where it was. Otherwise the price would wind up. */
static void pull_back(qdpd_node *node) {
    qdpd_limit *limit = &node->epoch.limit;
    double x = *node->epoch.state;
    if (common_level(&node->epoch) != AT_LIMIT) {
        limit->wall = x;
        limit->pull = 0;
        limit->has_spring = false;
        return;
    }
    if (!limit->has_spring) {
        double span = larger(0, fabs(limit->slope - slope_beyond(node, -limit->direction)));
        limit->stiffness = smaller(span, FAR * fabs(limit->slope)) / larger(fabs(limit->wall), QDPD_SCALE);
        limit->has_spring = true;
    }
    limit->pull = limit->stiffness * limit->direction * larger(0, limit->direction * (x - limit->wall));
}

static void judge(qdpd_node *node, double now) {
    qdpd_epoch *epoch = &node->epoch;
    double slope[DIMENSION];
    node->gradient(node->context, epoch->state, slope);
    if (!epoch->unheard) {
        memcpy(epoch->slope, slope, sizeof slope);
        epoch->progressed_at = now;
        epoch->unheard = epoch->neighbours;
    }
    int level = own_level(node);
    /* Early in an epoch the quantizer ranges are still adapting, and x may overshoot every generator's limit. */
    bool has_limits = DIMENSION == 1 && (epoch->is_near || (double)rounds_done(epoch) > QDPD_PATIENT_ROUNDS / 2);
    if (has_limits) watch_limit(node, *slope);
    int vote = (epoch->limit.is_reached ? AT_LIMIT : level) * AGENTS;
    for (int place = 0; place < QDPD_DEGREE; place++)
        if (has(epoch->neighbours, node->agent, place) && epoch->links[place].vote < vote)
            vote = epoch->links[place].vote + 1;
    epoch->vote = (uint8_t)vote;
    if (has_limits) pull_back(node);
    int common = common_level(epoch);
    if (common == AT_LIMIT || (level > MOVING && common > MOVING)) epoch->is_near = true;
    epoch->disputed_since = common == DISPUTED ? smaller(epoch->disputed_since, now) : INFINITY;
}

/* Notes that the cost has changed, and computes the digest of the demand and offline agents, which must match. */
static void unsettle(qdpd_node *node) {
    qdpd_epoch *epoch = &node->epoch;
    uint32_t digest = crc32_number(0, epoch->number, WORD_BYTES);
    if (node->has_demand) digest = crc32_number(digest, node->demand != 0 ? bits_of(node->demand) : 0, sizeof(double));
    for (int agent = 1; agent <= AGENTS; agent++)
        if (node->membership.offline & QDPD_AGENT(agent)) digest = crc32_number(digest, (uint64_t)agent, WORD_BYTES);
    epoch->fine.rounds = 0;
    epoch->fine.has_anchors = false;
    if (common_level(epoch) == SETTLED) epoch->vote = NEAR * AGENTS;
    if (digest == epoch->digest) return;
    epoch->digest = digest;
    epoch->agreeing = epoch->disagreeing = 0;
    epoch->disputed_since = INFINITY;
}

/* Returns when to send the digest. To save bandwidth, a node sends none unasked until it is near the answer. */
static double digest_time(const qdpd_epoch *epoch) {
    bool is_open = (epoch->neighbours & ~epoch->agreeing) && has_lasted(&epoch->coarse, 0);
    if (epoch->owes_digest) return -INFINITY;
    return is_open ? epoch->asked_at + QDPD_TIMEOUT / 4 : INFINITY;
}

/* ---- Rounds: QDPD's update, in lock-step, with retransmission ---- */

enum { CHECKSUM_FRAMES = 64, QUICK_REQUESTS = 32, MOST_BACKOFF = 64 };
static const double DIVERGED_AT = 1e14, EARLY_ROUNDS = 1e-7, BACKOFF = 1.25, JITTER = 0.25;
static const uint32_t RANDOM_FACTOR = 1664525, RANDOM_TERM = 1013904223;

/* Tells whether all nodes are present, which an even epoch number indicates. */
static bool is_whole(const qdpd_node *node) { return node->membership.epoch % 2 == 0; }

static void finish_round(qdpd_node *node, double now) {
    qdpd_epoch *epoch = &node->epoch;
    const double *own = QDPD_EXACT_OWN_STATE ? epoch->state : epoch->own.decoded;
    double next[QDPD_VALUES], drive[DIMENSION];
    for (int i = 0; i < DIMENSION; i++) {
        double disagreement = 0;
        drive[i] = 0;
        for (int place = 0; place < QDPD_DEGREE; place++) {
            if (!has(epoch->neighbours, node->agent, place)) continue;
            const double *other = epoch->links[place].stream.decoded;
            double weight = WEIGHTS[node->agent - 1][place], apart = own[i] - other[i];
            drive[i] += weight * (apart + own[DIMENSION + i] - other[DIMENSION + i]);
            disagreement += weight * apart;
        }
        /* While a node is missing, each subtracts its held gradient, so that the rest stay in equilibrium. */
        drive[i] += (is_whole(node) ? 0 : -node->held_slope[i]) + epoch->limit.pull;
        next[i] = epoch->state[i];
        next[DIMENSION + i] = epoch->state[DIMENSION + i] + QDPD_SPAN * disagreement;
    }
    if (!epoch->has_diverged) node->flow(node, next, drive);
    if (!(length(next) < DIVERGED_AT * QDPD_SCALE)) epoch->has_diverged = node->has_failed = true;
    if (!epoch->has_diverged) memcpy(epoch->state, next, sizeof next);
    judge(node, now);
}

/* The wait is stretched at random, so that two nodes whose requests collided do not collide again. */
static void start_timer(qdpd_epoch *epoch, double now) {
    double backoff = 1;
    for (int request = QUICK_REQUESTS; request < epoch->requests; request++)
        backoff = smaller(BACKOFF * backoff, MOST_BACKOFF);
    epoch->random = RANDOM_FACTOR * epoch->random + RANDOM_TERM;
    epoch->overdue_at = now + QDPD_PATIENCE * backoff * (1 + JITTER / UINT32_MAX * epoch->random);
}

static bool is_checksum_due(int64_t frames) { return frames > 0 && frames % CHECKSUM_FRAMES == 0; }
static double round_time(const qdpd_epoch *epoch) { return epoch->began_at + (double)epoch->sent * QDPD_PERIOD; }

/* Encodes the next frame, and decodes those of the neighbours that came early. */
static void start_round(qdpd_node *node, double now) {
    qdpd_epoch *epoch = &node->epoch;
    uint8_t *frame = epoch->recent[epoch->sent & 1];
    encode(&epoch->own, epoch->state, (int)(epoch->sent & COUNT_MASK), frame);
    decode(&epoch->own, frame);
    epoch->is_owed[epoch->sent & 1] = false;
    epoch->sent++;
    for (int place = 0; place < QDPD_DEGREE; place++) {
        qdpd_link *link = &epoch->links[place];
        if (has(epoch->early, node->agent, place)) decode(&link->stream, link->early);
        if (link->vote_age < COUNT_MASK) link->vote_age++;
    }
    epoch->awaited = epoch->neighbours & ~epoch->early;
    epoch->early = 0;
    epoch->requests = 0;
    start_timer(epoch, now);
    if (!epoch->awaited) finish_round(node, now);
}

static double epoch_time(const qdpd_epoch *epoch) {
    if (!epoch->has_begun || epoch->is_owed[0] || epoch->is_owed[1]) return -INFINITY;
    return smaller(epoch->awaited ? epoch->overdue_at : round_time(epoch), digest_time(epoch));
}

static void send_epoch(qdpd_node *node, outbox *out, double now) {
    qdpd_epoch *epoch = &node->epoch;
    if (!epoch->has_begun) epoch->began_at = epoch->progressed_at = now;
    epoch->has_begun = true;
    bool is_due = !epoch->awaited && now >= round_time(epoch) - EARLY_ROUNDS * QDPD_PERIOD;
    bool is_overdue = epoch->awaited && now >= epoch->overdue_at;
    if (is_due && epoch->neighbours && is_checksum_due(epoch->sent))
        add_word(node, out, CHECKSUM, checksum(&epoch->own), false);
    if (is_due) start_round(node, now);
    if (!epoch->neighbours) return;

    int older = (int)(epoch->sent & 1), newer = 1 - older;
    if (epoch->is_owed[older]) add_packet(node, out, epoch->vote, epoch->recent[older], false);
    if (epoch->is_owed[newer]) add_packet(node, out, epoch->vote, epoch->recent[newer], false);
    if (is_due || is_overdue) add_packet(node, out, epoch->vote, epoch->recent[newer], is_overdue);
    out->has_repeat = is_overdue || epoch->is_owed[older] || epoch->is_owed[newer];
    epoch->is_owed[older] = epoch->is_owed[newer] = false;
    if (is_overdue) {
        if (epoch->requests < UINT8_MAX) epoch->requests++;
        start_timer(epoch, now);
    }
    if (now >= digest_time(epoch)) {
        add_word(node, out, DIGEST, epoch->digest, !epoch->owes_digest);
        epoch->owes_digest = false;
        epoch->asked_at = now;
    }
}

/* A frame's age is how many frames this node has sent since that number: 0 is early, 1 is due, and more is stale. */
static void take_frame(qdpd_node *node, int sender, const uint8_t *packet, bool asks, double now) {
    qdpd_epoch *epoch = &node->epoch;
    qdpd_link *link = &epoch->links[place_of(sender, node->agent)];
    const uint8_t *frame = packet + 1;
    qdpd_set from = QDPD_AGENT(sender);
    int age = (int)((epoch->sent - (frame[0] >> (8 - COUNT_BITS))) & COUNT_MASK);
    if (age <= link->vote_age) {
        link->vote = packet[0];
        link->vote_age = (uint8_t)age;
    }
    epoch->unheard &= ~from;
    if (asks && (age == 1 || age == 2) && age <= epoch->sent) epoch->is_owed[(epoch->sent - age) & 1] = true;
    if (!is_well_formed(frame)) return;
    if (age == 0 && !(epoch->early & from)) {
        memcpy(link->early, frame, QDPD_FRAME_BYTES);
        epoch->early |= from;
    } else if (age == 1 && (epoch->awaited & from)) {
        decode(&link->stream, frame);
        epoch->awaited &= ~from;
        if (!epoch->awaited) finish_round(node, now);
    }
}

/* ---- Membership: hellos, timeouts and epochs ---- */

enum { LEAST_REVIEWS = 5, STUCK_TIMEOUTS = 4 };

static bool is_offline(const qdpd_node *node) { return node->membership.offline & QDPD_AGENT(node->agent); }

static void take_offline(qdpd_node *node, qdpd_set offline) {
    node->membership.offline = offline;
    node->membership.expected = is_offline(node) ? 0 : neighbours_of(node->agent) & ~offline;
}

/* A node pauses while it is offline, or while another is missing and it has no held gradient to subtract. */
static bool is_running(const qdpd_node *node) { return !is_offline(node) && (is_whole(node) || node->has_held); }

/* Returns the members whose hellos name this epoch and hear this node. No frame is sent until all have joined. */
static qdpd_set joined(const qdpd_node *node) {
    const qdpd_membership *view = &node->membership;
    qdpd_set set = view->members & view->hearing;
    for (int place = 0; place < QDPD_DEGREE; place++)
        if (has(set, node->agent, place) && view->epochs[place] != view->epoch)
            set &= ~QDPD_AGENT(NEIGHBOURS[node->agent - 1][place]);
    return set;
}

static qdpd_set missing(const qdpd_membership *view) { return view->expected & ~view->members; }
static bool is_agreed(const qdpd_node *node) { return joined(node) == node->membership.members; }
static bool is_seeking(const qdpd_node *node) { return missing(&node->membership) || !is_agreed(node); }
static bool has_news(const qdpd_membership *view) { return view->owes_hello || !view->has_announced; }

static uint32_t highest_epoch(const qdpd_node *node) {
    const qdpd_membership *view = &node->membership;
    uint32_t highest = view->epoch;
    for (int place = 0; place < QDPD_DEGREE; place++)
        if (has(view->heard & view->expected, node->agent, place) && view->epochs[place] > highest)
            highest = view->epochs[place];
    return highest;
}

static bool has_view_changed(const qdpd_membership *view) {
    return (view->heard & view->expected) != view->last_heard || view->expected != view->last_expected;
}

/* Drops the neighbours that have timed out, and chooses the epoch. If `must_restart`, that is a new one. */
static void review(qdpd_node *node, bool must_restart, double now) {
    qdpd_membership *view = &node->membership;
    qdpd_set members = 0;
    /* Time in which the node itself was not run does not count against its neighbours. */
    double pause = now - view->reviewed_at - QDPD_TIMEOUT / LEAST_REVIEWS;
    view->reviewed_at = now;
    for (int place = 0; place < QDPD_DEGREE; place++) {
        if (!has(view->heard, node->agent, place)) continue;
        qdpd_set neighbour = QDPD_AGENT(NEIGHBOURS[node->agent - 1][place]);
        if (pause > 0) {
            view->heard_at[place] = smaller(now, view->heard_at[place] + pause);
            view->mutual_at[place] = smaller(now, view->mutual_at[place] + pause);
        }
        if (now >= view->heard_at[place] + QDPD_TIMEOUT) view->heard &= ~neighbour;
        else if (now < view->mutual_at[place] + QDPD_TIMEOUT) members |= neighbour & view->expected;
    }
    uint32_t epoch = highest_epoch(node);
    if (must_restart || has_view_changed(view) || members != view->members) epoch += 2 - epoch % 2;
    if (view->expected & ~members) epoch |= 1;
    if (epoch != view->epoch) view->has_announced = false;
    view->epoch = epoch;
    view->members = members;
    view->last_heard = view->heard & view->expected;
    view->last_expected = view->expected;
}

/* Returns when a review or a hello is next due. */
static double membership_time(const qdpd_node *node) {
    const qdpd_membership *view = &node->membership;
    if (has_news(view) || has_view_changed(view) || highest_epoch(node) != view->epoch) return -INFINITY;
    if (is_seeking(node)) return view->greeted_at + QDPD_BEAT;
    return view->members ? view->spoke_at + QDPD_BEAT : INFINITY;
}

static void send_hello(qdpd_node *node, outbox *out, double now) {
    qdpd_membership *view = &node->membership;
    uint8_t body[QDPD_HELLO_BYTES] = {0};
    bool asks = is_seeking(node) && !(view->has_announced && view->owes_hello);
    write_number(body, WORD_BYTES, view->epoch);
    for (int place = 0; place < QDPD_DEGREE; place++)
        if (has(view->heard & view->expected, node->agent, place)) body[WORD_BYTES + place / 8] |= 1 << place % 8;
    if (view->expected) add_packet(node, out, HELLO, body, asks);
    view->has_announced = true;
    view->owes_hello = false;
    view->greeted_at = view->spoke_at = now;
}

static void take_hello(qdpd_node *node, int sender, const uint8_t *body, bool asks, double now) {
    qdpd_membership *view = &node->membership;
    qdpd_set from = QDPD_AGENT(sender);
    int place = place_of(sender, node->agent), own_place = place_of(node->agent, sender);
    uint32_t epoch = read_number(body, WORD_BYTES);
    bool hears = body[WORD_BYTES + own_place / 8] >> own_place % 8 & 1, is_new = !(view->heard & from);
    bool is_repeat = epoch == view->epochs[place] && hears == ((view->hearing & from) != 0);
    if (asks && (is_new || is_repeat || epoch < view->epoch)) view->owes_hello = true;
    if (!is_new && epoch < view->epochs[place]) return; /* It is stale, or from a node that has restarted. */
    if (hears || is_new) view->mutual_at[place] = now;
    view->heard_at[place] = now;
    view->epochs[place] = epoch;
    view->heard |= from;
    view->hearing = hears ? view->hearing | from : view->hearing & ~from;
}

/* Starts the streams and the method afresh. The outputs from when the node was last near are held meanwhile. */
static void start_epoch(qdpd_node *node) {
    qdpd_epoch *epoch = &node->epoch;
    if (epoch->is_near) {
        memcpy(node->held_x, epoch->state, sizeof node->held_x);
        memcpy(node->held_slope, epoch->slope, sizeof node->held_slope);
        node->held_power = power_at(node, *epoch->state);
        node->has_held = true;
    }
    node->earlier_rounds += rounds_done(epoch);
    memset(epoch, 0, sizeof *epoch);
    memcpy(epoch->state, node->held_x, sizeof node->held_x);
    for (int i = 0; i < QDPD_VALUES; i++) epoch->own.step[i] = QDPD_FIRST_STEP;
    for (int place = 0; place < QDPD_DEGREE; place++) {
        epoch->links[place].stream = epoch->own;
        epoch->links[place].vote_age = 1;
    }
    epoch->number = node->membership.epoch;
    epoch->neighbours = epoch->unheard = is_running(node) ? node->membership.members : neighbours_of(node->agent);
    epoch->progressed_at = epoch->disputed_since = INFINITY;
    epoch->asked_at = epoch->chosen = -INFINITY;
    epoch->random = node->agent;
    unsettle(node);
}

/* ---- The node, in whole packets ---- */

/* Returns when the node next has something to do, whether or not it is its turn. */
static double wanted_time(const qdpd_node *node) {
    double due = is_running(node) && is_agreed(node) ? epoch_time(&node->epoch) : INFINITY;
    due = smaller(smaller(due, membership_time(node)), node->now + QDPD_TIMEOUT);
    return larger(larger(due, node->free_at), node->now);
}

static void send_packets(qdpd_node *node, outbox *out, double now) {
    qdpd_membership *view = &node->membership;
    node->now = larger(node->now, now);
    bool is_stuck = is_running(node) && now > node->epoch.progressed_at + STUCK_TIMEOUTS * QDPD_TIMEOUT;
    review(node, is_stuck || node->epoch.is_corrupt, now);
    if (view->epoch != node->epoch.number) start_epoch(node);
    if ((has_news(view) || is_seeking(node)) && now >= membership_time(node)) send_hello(node, out, now);
    if (is_running(node) && is_agreed(node)) send_epoch(node, out, now);
    /* With nothing else to send, a hello shows that the node is alive. */
    if (out->count) view->spoke_at = now;
    else if (now >= membership_time(node)) send_hello(node, out, now);
#ifdef QDPD_DUTY
    double size = (double)out->count;
    for (size_t start = 0; start < out->count; start += packet_bytes(out->bytes[start])) size += QDPD_OVERHEAD_BYTES;
    node->free_at = now + size * QDPD_BITS_PER_BYTE / QDPD_BAUD / QDPD_DUTY;
#endif
}

/* Takes a neighbour's packet that has passed its check. */
static void take_packet(qdpd_node *node, int sender, const uint8_t *packet, bool asks, double now) {
    qdpd_membership *view = &node->membership;
    qdpd_epoch *epoch = &node->epoch;
    qdpd_set from = QDPD_AGENT(sender);
    int head = packet[0], place = place_of(sender, node->agent);
    node->now = larger(node->now, now);
    if (head == HELLO && (view->expected & from)) take_hello(node, sender, packet + 1, asks, now);
    if (head == HELLO || !(joined(node) & epoch->neighbours & from)) return;
    if (head < HELLO) {
        view->heard_at[place] = view->mutual_at[place] = now;
        take_frame(node, sender, packet, asks, now);
        return;
    }
    uint32_t word = read_number(packet + 1, WORD_BYTES);
    if (head == DIGEST) {
        epoch->agreeing = word == epoch->digest ? epoch->agreeing | from : epoch->agreeing & ~from;
        epoch->disagreeing = (epoch->disagreeing | from) & ~epoch->agreeing;
        if (asks) epoch->owes_digest = true;
    } else if (is_checksum_due(epoch->sent - ((epoch->awaited & from) != 0))) {
        if (word != checksum(&epoch->links[place].stream)) epoch->is_corrupt = true;
    }
}

/* ---- Turns: when the node may send. It measures the line from the times at which packets arrive. ---- */

#define BYTE_SECONDS (QDPD_BITS_PER_BYTE / QDPD_BAUD)
#define LATENCY 0.02 /* A USB adapter holds bytes back for up to 16 ms. */
static const double LEAST_SLOT = 2 * (LATENCY + QDPD_GUARD + 2 * BYTE_SECONDS);
static const double MOST_LATENCY = 0.2, BACKOFF_DECAY = 0.85;
static const double FIRST_TURNAROUND = 0.00275, MOST_TURNAROUND = 0.033, TURNAROUND_MEMORY = 16384;
static const double LEAST_MISSED_SLOTS = 0.85, MOST_MISSED_SLOTS = 2.5;
static const double DISORDER_MEMORY = 8, DISORDER_TO_START = 0.2, DISORDER_TO_STOP = 0.1;
static const double LEAST_SHORT_SLOT = 0.0075, SHORT_SLOT_PACKETS = 2.5, RETRANSMIT_SECONDS = 0.06;
enum { MISS_COST = 3, MOST_CREDIT = 15, GAPS = 5 };

/* Returns how many agents come after `speaker` and before `agent` in the sending order. */
static int between(int speaker, int agent) { return (agent - speaker - 1 + AGENTS) % AGENTS; }

static bool is_next(const qdpd_node *node) {
    return node->turns.has_ended && between(node->turns.speaker, node->agent) == 0;
}

static double short_slot(void) {
    double room = SHORT_SLOT_PACKETS * (QDPD_FRAME_BYTES + QDPD_CHECK_BYTES) * BYTE_SECONDS;
    return (room > LEAST_SHORT_SLOT ? room : LEAST_SHORT_SLOT) + QDPD_GUARD;
}

/* Packets that arrive intact but out of turn show a line that holds several at once, as a radio modem may. */
static void weigh_order(qdpd_turns *turns, bool is_out_of_turn) {
    turns->disorder += (is_out_of_turn - turns->disorder) / DISORDER_MEMORY;
    turns->is_pipelined = turns->disorder > (turns->is_pipelined ? DISORDER_TO_STOP : DISORDER_TO_START);
}

/* A turn that others hear earns credit, and a missed one costs some. Without credit, the wait after a cue grows. */
static void adapt_turnaround(qdpd_turns *turns, bool was_missed) {
    if (!was_missed) {
        if (turns->credit < MOST_CREDIT) turns->credit++;
        turns->turnaround -= turns->turnaround / TURNAROUND_MEMORY;
    } else if (turns->credit >= MISS_COST) {
        turns->credit -= MISS_COST;
    } else {
        turns->turnaround = clamp(2 * turns->turnaround, FIRST_TURNAROUND, MOST_TURNAROUND);
    }
}

/* The latency is the median of the last gaps between turns. */
static void measure_latency(qdpd_turns *turns, double gap) {
    for (int i = 0; i < GAPS; i++) turns->gaps[i] = i + 1 < GAPS ? turns->gaps[i + 1] : gap;
    turns->latency = INFINITY;
    for (int i = 0; i < GAPS; i++) {
        int not_above = 0;
        for (int j = 0; j < GAPS; j++) not_above += turns->gaps[j] <= turns->gaps[i];
        if (not_above > GAPS / 2) turns->latency = smaller(turns->latency, turns->gaps[i]);
    }
}

/* A turn that ends with a hello counts as lasting until the slowest driver has let go of the line. */
static double pause_after(const qdpd_turns *turns) { return turns->is_after_hello ? MOST_TURNAROUND : 0; }

/* Updates the estimates from the silent `gap` between two turns, in which `skipped` agents were not heard. */
static void measure_gap(qdpd_node *node, double gap, int skipped) {
    qdpd_turns *turns = &node->turns;
    turns->backoff *= BACKOFF_DECAY;
    /* If just one agent was skipped, its packet may simply have been lost here. */
    if (turns->has_ended && gap + pause_after(turns) < LATENCY && skipped != 1)
        weigh_order(turns, skipped && short_slot() < LEAST_SLOT);
    if (turns->is_pipelined) return;
    if (turns->speaker != node->agent) {
        /* While this node had nothing to send, the gap may have been a wait for the next round. */
        if (!skipped && turns->ready <= turns->packet_end) measure_latency(turns, gap - QDPD_GUARD);
    } else if (turns->was_on_cue && turns->slot == LEAST_SLOT) {
        /* A speaker that missed this node's turn begins one slot after this node's cue. */
        double own_turn = smaller(turns->packet_end - turns->sent_at, turns->slot / 8);
        double slots = (gap - skipped * turns->slot + turns->turnaround + own_turn) / turns->slot;
        bool is_round_trip = turns->latency > LATENCY / 2 && !turns->was_repeat;
        adapt_turnaround(turns, slots > LEAST_MISSED_SLOTS && slots < MOST_MISSED_SLOTS && !is_round_trip);
    }
}

static void note_packet_end(qdpd_turns *turns, int speaker, bool has_ended, bool is_hello, double time) {
    double latency = smaller(larger(turns->latency, turns->backoff), MOST_LATENCY);
    /* A shorter gap may be another node's turnaround, and all nodes should agree on the slot. */
    turns->slot = LEAST_SLOT + (latency > MOST_TURNAROUND + FIRST_TURNAROUND ? 2 * latency : 0);
    turns->is_after_hello = has_ended && is_hello;
    turns->quiet_since = turns->packet_end = time + pause_after(turns);
    turns->speaker = (uint8_t)speaker;
    turns->has_ended = has_ended;
}

static void note_own_turn(qdpd_node *node, const outbox *out, double now) {
    qdpd_turns *turns = &node->turns;
    if (turns->speaker == node->agent && turns->sent_at != 0 && !turns->is_pipelined) {
        /* Nobody has sent since this node's last turn. Perhaps the slots are so short that all packets collide. */
        turns->backoff = smaller(2 * turns->backoff + LATENCY, MOST_LATENCY);
        if (turns->was_on_cue && turns->was_repeat) adapt_turnaround(turns, true);
    }
    /* Hellos follow timers, so the silence after one does not show a missed turn. */
    bool is_hello = out->bytes[0] == HELLO && out->count == packet_bytes(HELLO);
    bool is_prompt = now < turns->quiet_since + QDPD_GUARD + turns->turnaround + LATENCY;
    turns->was_on_cue = is_next(node) && is_prompt && !is_hello;
    turns->was_repeat = out->has_repeat;
    turns->sent_at = now;
    weigh_order(turns, false);
    note_packet_end(turns, node->agent, true, is_hello, now + (double)out->count * BYTE_SECONDS);
}

/* On a pipelined line, nodes send in short slots that repeat, counted from the last packet heard. */
static double next_short_slot(const qdpd_node *node) {
    const qdpd_turns *turns = &node->turns;
    double ready = larger(turns->ready, turns->packet_end), cycle = AGENTS * short_slot();
    double first = turns->heard_at + (between(turns->last_heard, node->agent) + 0.5) * short_slot();
    /* Only an overdue frame goes at once. Requests would flood the line. */
    if (turns->wanted > turns->sent_at) ready = larger(ready, turns->sent_at + RETRANSMIT_SECONDS);
    double cycles = clamp((ready - first) / cycle, 0, INT32_MAX);
    uint32_t whole = (uint32_t)cycles;
    return first + (whole + (whole < cycles)) * cycle;
}

/* The node sends on its cue (the end of the previous agent's turn), or else waits a slot per agent before it. */
static double next_turn(qdpd_node *node, double now) {
    qdpd_turns *turns = &node->turns;
    double wanted = wanted_time(node), cue = turns->quiet_since + QDPD_GUARD;
    if (wanted != turns->wanted) turns->ready = larger(now, wanted);
    turns->wanted = wanted;
    if (turns->is_pipelined) return next_short_slot(node);
    if (is_next(node)) return larger(turns->ready, cue + turns->turnaround);
    double slots = between(turns->speaker, node->agent) + (turns->has_ended ? 0 : 0.5);
    double turn = larger(turns->ready, cue) + slots * turns->slot;
    /* Nodes whose packets collided must not all try again in the same rhythm. */
    return turns->speaker == node->agent ? turn + turns->backoff * (node->agent - 1) : turn;
}

/* ---- Framing: packets are found among the bytes by their heads and checks, and not by silence ---- */

/* An RS-485 driver often emits one of these bytes when it releases the line. */
static bool is_stray(uint8_t byte) { return byte == 0x00 || byte == 0xFF; }

static void hear_packet(qdpd_node *node, const uint8_t *packet, int origin, double now) {
    qdpd_turns *turns = &node->turns;
    int sender = origin / ORIGINS_PER_AGENT + 1;
    bool has_ended = !(origin & GOES_ON);
    if (sender == node->agent) { /* Some adapters echo what they send. */
        turns->quiet_since = larger(now, turns->quiet_since);
        turns->speaker = node->agent;
        turns->has_ended = has_ended;
        return;
    }
    double gap = now - (double)packet_bytes(packet[0]) * BYTE_SECONDS - turns->packet_end;
    if (sender != turns->speaker) measure_gap(node, gap, between(turns->speaker, sender));
    turns->heard_at = now;
    turns->last_heard = (uint8_t)sender;
    note_packet_end(turns, sender, has_ended, packet[0] == HELLO, now);
    if (neighbours_of(node->agent) & QDPD_AGENT(sender)) take_packet(node, sender, packet, origin & ASKS, now);
}

/* A damaged head may announce bytes that never come. `looks_ahead` also finds whole packets after it. */
static void find_packets(qdpd_node *node, bool looks_ahead, double now) {
    qdpd_framing *framing = &node->framing;
    size_t start = 0, kept = 0; /* The last `kept` bytes may yet become a packet. */
    while (start < framing->count && (looks_ahead || !kept)) {
        const uint8_t *bytes = framing->bytes + start;
        size_t left = framing->count - start, size = packet_bytes(bytes[0]);
        bool may_be_stray = framing->is_after_turn && !kept && is_stray(bytes[0]);
        /* A stray byte and the start of a packet may pass the check by chance, so prefer a packet one byte later. */
        bool is_suspect = may_be_stray && framing->expects_stray;
        int origin = origin_of(bytes, left);
        if (size && size + (is_suspect && !looks_ahead) > left) {
            if (!kept) kept = left;
        } else if (origin != NO_ORIGIN && !(is_suspect && origin_of(bytes + 1, left - 1) != NO_ORIGIN)) {
            hear_packet(node, bytes, origin, now);
            if (framing->is_after_turn || framing->skipped_stray)
                framing->expects_stray = framing->skipped_stray && framing->is_in_step;
            framing->skipped_stray = false;
            framing->is_in_step = true;
            framing->is_after_turn = !(origin & GOES_ON);
            start += size;
            kept = 0;
            continue;
        } else if (may_be_stray) {
            framing->is_after_turn = false;
            framing->skipped_stray = true;
        } else if (!kept) {
            framing->is_in_step = framing->is_after_turn = false;
        }
        start++;
    }
    for (size_t i = 0; i < kept; i++) framing->bytes[i] = framing->bytes[framing->count - kept + i];
    framing->count = (uint8_t)kept;
    framing->may_look_ahead = kept && !looks_ahead;
}

static double look_ahead_time(const qdpd_node *node) {
    return node->framing.may_look_ahead ? node->turns.quiet_since + node->turns.slot / 2 : INFINITY;
}

/* ---- The calls of qdpd.h ---- */

static bool init_node(qdpd_node *node, int agent) {
    if (agent < 1 || agent > AGENTS) return false;
    memset(node, 0, sizeof *node);
    node->agent = (uint8_t)agent;
#ifdef QDPD_DEMAND
    node->has_demand = true;
    node->demand = QDPD_DEMAND;
#endif
    memcpy(node->held_x, STARTS[agent - 1], sizeof node->held_x);
    take_offline(node, 0);
    node->membership.last_expected = node->membership.expected;
    node->membership.reviewed_at = -INFINITY;
    node->framing.is_in_step = true;
    node->turns.wanted = node->turns.ready = INFINITY;
    node->turns.last_heard = AGENTS;
    node->turns.credit = MISS_COST;
    note_packet_end(&node->turns, AGENTS, true, false, 0);
    start_epoch(node);
    return true;
}

bool qdpd_init_generator(qdpd_node *node, int agent, const qdpd_generator *generator) {
    if (DIMENSION != 1 || !is_valid(generator) || !init_node(node, agent)) return false;
    node->is_generator = true;
    node->gradient = generator_gradient;
    node->context = node;
    node->flow = generator_flow;
    set_generator(node, generator);
    return true;
}

bool qdpd_init_gradient(qdpd_node *node, int agent, qdpd_gradient *gradient, const void *context) {
    if (!gradient || !init_node(node, agent)) return false;
    node->gradient = gradient;
    node->context = context;
    node->flow = integrate;
    return true;
}

bool qdpd_init(qdpd_node *node, int agent) {
    if (agent < 1 || agent > AGENTS) return false;
#if defined QDPD_GENERATORS
    static const qdpd_generator GENERATORS[AGENTS] = QDPD_GENERATORS;
    return qdpd_init_generator(node, agent, &GENERATORS[agent - 1]);
#elif defined QDPD_QUADRATICS
    static const qdpd_quadratic QUADRATICS[AGENTS] = QDPD_QUADRATICS;
    return qdpd_init_gradient(node, agent, qdpd_quadratic_gradient, &QUADRATICS[agent - 1]);
#else
    (void)node;
    return false;
#endif
}

void qdpd_receive(qdpd_node *node, const uint8_t *bytes, size_t count, double now) {
    qdpd_framing *framing = &node->framing;
    for (size_t i = 0; i < count; i++) {
        framing->bytes[framing->count++] = bytes[i];
        find_packets(node, false, now);
    }
    bool holds_stray = framing->is_after_turn && framing->count == 1 && is_stray(framing->bytes[0]);
    if (count && !(framing->is_in_step && (holds_stray || !framing->count))) { /* Someone is still sending. */
        node->turns.quiet_since = larger(node->turns.quiet_since, now);
        node->turns.has_ended = false;
    }
}

size_t qdpd_send(qdpd_node *node, uint8_t turn[QDPD_TURN_BYTES], double now) {
    outbox out = {turn, 0, false};
    if (now >= look_ahead_time(node)) find_packets(node, true, now);
    if (now >= next_turn(node, now)) send_packets(node, &out, now);
    if (out.count) note_own_turn(node, &out, now);
    return out.count;
}

double qdpd_next_time(qdpd_node *node, double now) { return smaller(next_turn(node, now), look_ahead_time(node)); }

bool qdpd_update(qdpd_node *node, const qdpd_change *change) {
    unsigned given = change->given;
    qdpd_generator before = node->generator, unit = before;
    qdpd_set offline = given & QDPD_SET_OFFLINE ? change->offline : node->membership.offline;
    double demand = given & QDPD_SET_DEMAND ? change->demand : node->demand;
    bool has_demand = (given & QDPD_SET_DEMAND) || (node->has_demand && !(given & QDPD_SET_LOAD));
    if (given & QDPD_SET_LOAD) unit.load = change->load;
    if (given & QDPD_SET_C2) unit.c2 = change->c2;
    if (given & QDPD_SET_C1) unit.c1 = change->c1;
    if (given & QDPD_SET_PMIN) unit.pmin = change->pmin;
    if (given & QDPD_SET_PMAX) unit.pmax = change->pmax;
    if (!given || (given != QDPD_SET_OFFLINE && !node->is_generator) || (has_demand && (given & QDPD_SET_LOAD)))
        return false;
    if (!is_valid(&unit) || !is_finite(demand) || offline >> (AGENTS - 1) > 1) return false;
#ifdef QDPD_MOST_DEMAND
    if (fabs(has_demand ? demand : unit.load) > QDPD_MOST_DEMAND) return false;
#endif

    bool is_same = has_demand == node->has_demand && demand == node->demand && offline == node->membership.offline;
    if (is_same && !memcmp(&unit, &before, sizeof unit)) return true;
    node->has_demand = has_demand;
    node->demand = demand;
    take_offline(node, offline);
    set_generator(node, &unit);
    unsettle(node);
    return true;
}

/* Tells whether the offline agents cut the others into separate groups. */
static bool is_split(const qdpd_node *node) {
    qdpd_set offline = node->membership.offline, reached = QDPD_AGENT(node->agent), before = 0;
    while (reached != before) {
        before = reached;
        for (int agent = 1; agent <= AGENTS; agent++)
            if (reached & ~offline & QDPD_AGENT(agent)) reached |= neighbours_of(agent);
    }
    return (reached | offline) != QDPD_AGENT(AGENTS) * 2 - 1;
}

/* Tells whether DISPUTED has lasted too long to be just a rising vote, or a new demand that is still spreading. */
static bool is_disputed(const qdpd_node *node) {
    return node->now - node->epoch.disputed_since > QDPD_TIMEOUT + 2 * AGENTS * QDPD_PERIOD;
}

qdpd_state qdpd_status(const qdpd_node *node) {
    int level = common_level(&node->epoch);
    if (node->has_failed) return QDPD_FAILED;
    if (!node->has_held && !node->epoch.is_near) return QDPD_STARTING;
    if (is_offline(node) || !is_whole(node) || is_disputed(node)) return QDPD_DEGRADED;
    if (level == AT_LIMIT) return QDPD_INFEASIBLE;
    if (node->membership.offline && is_split(node)) return QDPD_DEGRADED;
    return level == SETTLED ? QDPD_SETTLED : QDPD_MOVING;
}

const char *qdpd_problem(const qdpd_node *node) {
    qdpd_state status = qdpd_status(node);
    if (status == QDPD_FAILED) return "It diverged, or its gradient was not finite.";
    if (status == QDPD_INFEASIBLE) return "Every unit is at a limit, and the demand is still not met.";
    if (status != QDPD_DEGRADED) return NULL;
    if (is_offline(node)) return "It was told that it is offline itself.";
    if (!is_whole(node))
        return "An agent is silent. A silent unit is presumed to hold its output, unless all are told it is offline.";
    if (is_disputed(node))
        return "The nodes were told different demands, or different offline agents. Give all the same demand, or each "
               "its own load, and repeat every update to a node that has restarted.";
    return "The offline agents cut the others into groups, each of which serves only its own share.";
}

static bool is_holding(const qdpd_node *node) { return node->has_held && !node->epoch.is_near; }

const double *qdpd_x(const qdpd_node *node) { return is_holding(node) ? node->held_x : node->epoch.state; }

double qdpd_output(const qdpd_node *node) {
    if (!node->is_generator) return NAN;
    if (is_offline(node)) return 0;
    if (is_holding(node)) return clamp(node->held_power, node->generator.pmin, node->generator.pmax);
    return power_at(node, *node->epoch.state);
}

int64_t qdpd_round(const qdpd_node *node) { return node->earlier_rounds + rounds_done(&node->epoch); }

qdpd_set qdpd_silent(const qdpd_node *node) { return node->epoch.number ? missing(&node->membership) : 0; }
