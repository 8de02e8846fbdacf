/* What a mixture of two logistic distributions says about a quantised coefficient.
 *
 * A mixture is five arrays, one after another: the first part's weight, then each part's mean and
 * scale. Values are in quantiser steps. Index q > 0 covers q - r to q + 1 - r, where r is the
 * rounding; negative indices mirror that, and zero covers what lies between. */
#include "lanes.h"

typedef struct {
    f8 weight[2], mean[2], scale[2];
} mixture;

static inline mixture load_mixture(const float *at, size_t size, size_t left) {
    const f8 weight = load(at, left);
    return (mixture){{weight, 1 - weight},
                     {load(at + size, left), load(at + 2 * size, left)},
                     {load(at + 3 * size, left), load(at + 4 * size, left)}};
}

/* The standard logistic's mass below t, and its first moment over that range. */
static inline void below(f8 t, f8 *mass, f8 *moment) {
    const f8 size = magnitude(t);
    const f8 e = decay(-size);
    const f8 tail = e / (1 + e);
    *mass = choose(t < 0, tail, 1 - tail);
    *moment = -minimum(size, all(40)) * tail - log_near_one(e);
}

/* The mixture's mass below the lower edge of `index`, and its moment there about `centre`. */
static inline void below_index(const mixture *m, const f8 inverse[2], i8 index, float rounding,
                               f8 centre, f8 *mass, f8 *moment) {
    const f8 q = __builtin_convertvector(index, f8);
    const f8 edge = choose(index > 0, q - rounding, q - 1 + rounding);
    *mass = *moment = all(0);
    for (int k = 0; k < 2; k++) {
        f8 p, first;
        below((edge - m->mean[k]) * inverse[k], &p, &first);
        *mass += m->weight[k] * p;
        *moment += m->weight[k] * ((m->mean[k] - centre) * p + m->scale[k] * first);
    }
}

/* For (bands, count) coefficients: the log-likelihood ratio of each bit of their codes, as rows of
 * `count` with band 0's planes first. For each of the `count` blocks, adds to `entropy` the bits
 * that its codes are worth, and to `gain` the squared error that knowing them would remove, which
 * is weighted by `steps` squared. */
void VERSION(sl_likelihoods)(const float *mixtures, size_t bands, size_t count,
                             const int32_t *planes, const float *steps, float rounding,
                             float *ratios, float *entropy, float *gain) {
    const float TINY = 2e-7f; /* single precision knows no smaller chance */
    const float REACH = 12;   /* scales from the mean, past which the mass is negligible */
    for (size_t band = 0; band < bands; ratios += planes[band++] * count) {
        const int depth = planes[band];
        const int half = depth ? 1 << (depth - 1) : 0;
        for (size_t n = 0; depth && n < count; n += 8) {
            const size_t left = count - n;
            const mixture m = load_mixture(mixtures + band * count + n, bands * count, left);
            const f8 inverse[2] = {1 / m.scale[0], 1 / m.scale[1]};
            const f8 centre = m.weight[0] * m.mean[0] + m.weight[1] * m.mean[1];
            const f8 spread =
                REACH * maximum(m.scale[0], m.scale[1]) + magnitude(m.mean[0] - m.mean[1]);
            const int width = sl_min(2 * half, 2 * (int)minimum(greatest(spread), all(255))[0] + 3);
            const f8 middle = centre + choose(centre < 0, all(-rounding), all(rounding));
            const f8 first =
                minimum(maximum(middle, all(width / 2 - half)), all(half - width + width / 2));
            i8 index = __builtin_convertvector(first, i8) - width / 2;

            f8 ones[16];
            f8 total = all(0);
            f8 removed = all(0);
            f8 mass;
            f8 moment;
            for (int plane = 0; plane < depth; plane++) {
                ones[plane] = all(0);
            }
            below_index(&m, inverse, index, rounding, centre, &mass, &moment);
            for (int i = 0; i < width; i++, index += 1) {
                f8 next_mass, next_moment;
                below_index(&m, inverse, index + 1, rounding, centre, &next_mass, &next_moment);
                const f8 chance = maximum(next_mass - mass, all(0));
                const f8 pull = next_moment - moment;
                mass = next_mass;
                moment = next_moment;
                total += chance;
                removed += pull * pull / (chance + 1e-5f);
                const i8 code = 2 * (index ^ (index >> 1)) - (index < 0);
                for (int plane = 0; plane < depth; plane++) {
                    ones[plane] += (f8)((i8)chance & ((code & (1 << plane)) != 0));
                }
            }
            f8 nats = all(0);
            for (int plane = 0; plane < depth; plane++) {
                const f8 one = ones[plane] + TINY;
                const f8 zero = maximum(total - ones[plane], all(0)) + TINY;
                const f8 ratio = logarithm(zero / one);
                const f8 rarer = minimum(one, zero);
                store(ratios + plane * count + n, left, ratio);
                nats += log_near_one(rarer / maximum(one, zero)) +
                        magnitude(ratio) * rarer / (one + zero);
            }
            store(entropy + n, left, load(entropy + n, left) + nats * 1.44269504f);
            store(gain + n, left, load(gain + n, left) + removed * steps[band] * steps[band]);
        }
    }
}

/* The mean of each mixture, given that the value lies between `low` and `high`. */
void VERSION(sl_mean_within)(const float *mixtures, size_t size, const float *low,
                             const float *high, float *means) {
    for (size_t n = 0; n < size; n += 8) {
        const size_t left = size - n;
        const mixture m = load_mixture(mixtures + n, size, left);
        const f8 from = load(low + n, left);
        const f8 to = load(high + n, left);
        f8 total = all(0);
        f8 sum = all(0);
        for (int k = 0; k < 2; k++) {
            const f8 a = (from - m.mean[k]) / m.scale[k];
            const f8 b = (to - m.mean[k]) / m.scale[k];
            /* Masses are precise in the lower tail only, so mirror the range into it. Far out the
             * tail is exponential, and sliding the range along it keeps the shape. */
            const i8 mirror = a + b > 0;
            const f8 lower = choose(mirror, -b, a);
            const f8 upper = choose(mirror, -a, b);
            const f8 slide = maximum(-25 - upper, all(0));
            f8 p0, m0, p1, m1;
            below(lower + slide, &p0, &m0);
            below(upper + slide, &p1, &m1);
            const f8 mass = maximum(p1 - p0, all(1e-16f));
            const f8 offset = (m1 - m0) / mass - slide;
            const f8 mean = m.mean[k] + m.scale[k] * choose(mirror, -offset, offset);
            const f8 weight = m.weight[k] * mass + 1e-20f;
            total += weight;
            sum += weight * minimum(maximum(mean, from), to);
        }
        store(means + n, left, sum / total);
    }
}
