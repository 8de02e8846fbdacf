/* Successive-cancellation list decoding of a polar code whose frozen bits are zero, with one path
 * in each of eight lanes.
 *
 * No path is ever copied. Each node of the decoding tree returns the lanes that its survivors came
 * from, and its parent permutes what it still needs as it reads it. */
#include <stdlib.h>

#include "lanes.h"

typedef struct {
    const int32_t *frozen_before; /* the number of frozen bits before each place */
    f8 cost; /* of each path: the sum of the likelihood ratios that it contradicts */
} decoder;

static const i8 SAME = {0, 1, 2, 3, 4, 5, 6, 7};

static inline i8 follow(i8 x, i8 from) {
    return (i8)permute((f8)x, from);
}

/* A bit that is not frozen: of the sixteen ways on, keep the cheapest eight. */
static i8 branch(decoder *d, f8 ratio, i8 *bit) {
    f8 rival = d->cost + magnitude(ratio);
    i8 from = SAME;
    i8 flip = {0};
    for (;;) {
        const f8 worst = greatest(d->cost);
        const f8 best = -greatest(-rival);
        if (!(best[0] < worst[0])) {
            break;
        }
        const int loser = __builtin_ctz((unsigned)signs(d->cost == worst));
        const int winner = __builtin_ctz((unsigned)signs(rival == best));
        const i8 replaced = SAME == loser;
        d->cost = choose(replaced, best, d->cost);
        from = (from & ~replaced) | (replaced & winner);
        flip |= replaced;
        rival = choose(SAME == winner, all(__builtin_inff()), rival);
    }
    *bit = ((i8)permute(ratio, from) ^ flip) & SIGN;
    return from;
}

/* Decode `size` bits from `first` on. Their ratios are at ratios[size], with room below for the
 * levels underneath; the re-encoded bits go to `bits`, as sign masks. */
static i8 descend(decoder *d, f8 *ratios, i8 *bits, int first, int size) {
    const f8 *in = ratios + size;
    const int frozen = d->frozen_before[first + size] - d->frozen_before[first];
    if (frozen == size) {
        for (int i = 0; i < size; i++) {
            d->cost -= minimum(in[i], all(0));
            bits[i] = (i8){0};
        }
        return SAME;
    }
    if (size == 1) {
        return branch(d, in[0], bits);
    }
    if (frozen == 0) {
        /* Most of a high-rate code is settled here: if no path could afford to flip even its
         * weakest bit, each takes its bits as they stand. */
        f8 weakest = magnitude(in[0]);
        for (int i = 0; i < size; i++) {
            weakest = minimum(weakest, magnitude(in[i]));
            bits[i] = (i8)in[i] & SIGN;
        }
        if (!signs(d->cost + weakest < greatest(d->cost))) {
            return SAME;
        }
    }
    const int half = size / 2;
    f8 *out = ratios + half;
    for (int i = 0; i < half; i++) {
        const f8 a = magnitude(in[i]);
        const f8 b = magnitude(in[i + half]);
        /* The ratio of an XOR is min(a, b) + ln(1 + e^-(a + b)) - ln(1 + e^-|a - b|). */
        const f8 close = maximum(0.625f - 0.25f * magnitude(a - b), all(0));
        const f8 faint = maximum(0.625f - 0.25f * (a + b), all(0));
        const f8 size_of_xor = frozen ? magnitude(minimum(a, b) - close + faint) : minimum(a, b);
        out[i] = (f8)((i8)size_of_xor | (((i8)in[i] ^ (i8)in[i + half]) & SIGN));
    }
    const i8 left = descend(d, ratios, bits, first, half);
    for (int i = 0; i < half; i++) {
        out[i] = permute(in[i + half], left) + (f8)((i8)permute(in[i], left) ^ bits[i]);
    }
    const i8 right = descend(d, ratios, bits + half, first + half, half);
    for (int i = 0; i < half; i++) {
        bits[i] = follow(bits[i], right) ^ bits[i + half];
    }
    return follow(left, right);
}

/* `ratios` are ln(P(0) / P(1)) for the 2^order bits of the word. Bit p of words[i] becomes path p's
 * bit i, and costs[p] that path's cost. Returns 0 if memory ran out. */
int VERSION(sl_list_decode)(const float *ratios, const uint8_t *frozen, int order, uint8_t *words,
                            float *costs) {
    const int size = 1 << order;
    f8 *memory = aligned_alloc(sizeof(f8), sizeof(f8) * (3 * (size_t)size + size / 8 + 1));
    if (!memory) {
        return 0;
    }
    i8 *bits = (i8 *)(memory + 2 * size);
    int32_t *frozen_before = (int32_t *)(memory + 3 * size);
    frozen_before[0] = 0;
    for (int i = 0; i < size; i++) {
        frozen_before[i + 1] = frozen_before[i] + (frozen[i] != 0);
        memory[size + i] = all(ratios[i]);
    }
    decoder d = {frozen_before, all(1e30f)};
    d.cost[0] = 0; /* one path to begin with */
    descend(&d, memory, bits, 0, size);
    for (int i = 0; i < size; i++) {
        words[i] = (uint8_t)signs(bits[i]);
    }
    store(costs, SL_PATHS, d.cost);
    free(memory);
    return 1;
}
