/* What a LAR coder expects of a block, and what it learns from it.
 *
 * For each detail it predicts a value, and a spread: how far off that will be. Each is a weighted
 * sum of 32 features, and the weights learn from the blocks by normalised least mean squares.
 * Features are in sixteenths of a sample, shifted down by the component's `shift`. */
#ifndef SL_LAR_FEATURES_H
#define SL_LAR_FEATURES_H

#include "lar_block.h"

#define FEATURE_LIMIT 8191 /* so that the squares of 32 fit in 31 bits */
#define WEIGHT_BITS 14
#define THREE_LANES ((i32x4){-1, -1, -1, 0})
/* A lesson mends one part in 2 to this power of the error that it learns from. */
#define VALUE_RATE_SHIFT 4
#define SPREAD_RATE_SHIFT 6

/* Eight features each: the blocks above left and above; those above right and to the left; the
 * shape of the parents; and this block's errors in the two components before. The last are what
 * decorrelates the colours, and classifies one component by another. */
enum { ABOVE, BESIDE, PARENTS, COMPONENTS };

/* What a block leaves for its neighbours, for one component: four int16 features each. */
typedef struct {
    uint64_t misses; /* by how much the parents' prediction missed each detail, then 0 */
    uint64_t errors; /* the size of each detail's error, then a running mean of those nearby */
} trace;

/* One component of one block. A lane of `prediction` and of `details` is a detail. */
typedef struct {
    i32x4 prediction, details;
    i16x8 shape, earlier;
} part;

typedef struct {
    _Alignas(32) features values, sizes;
    i32x4 expected, spreads; /* in sixteenths, and in features times 2^WEIGHT_BITS */
    uint32_t energy;
} forecast;

SL_INLINE i32x4 as_features(i32x4 values, int shift) {
    return bounded(values >> shift, FEATURE_LIMIT);
}
SL_INLINE i16x8 side_by_side(uint64_t first, uint64_t second) {
    return (i16x8)(u64x2){first, second};
}

/* What the parents around `p` suggest that each detail is, in sixteenths, and eight measures of
 * their shape. A lane is a component. */
SL_INLINE void read_parents(const i32x4 *p, ptrdiff_t stride, i32x4 prediction[4], i32x4 shape[8]) {
    const i32x4 *up = p - stride;
    const i32x4 *down = p + stride;
    const i32x4 across = p[-1] - p[1];
    const i32x4 along = *up - *down;
    const i32x4 across3 = p[-2] - p[2] - 2 * across;
    const i32x4 along3 = up[-stride] - down[stride] - 2 * along;
    const i32x4 falling = up[-1] - down[1];
    const i32x4 rising = up[1] - down[-1];
    const i32x4 x = 4 * across - ((3 * across3) >> 2);
    const i32x4 y = 4 * along - ((3 * along3) >> 2);
    prediction[FIRST_GRADIENT] = y + x;
    prediction[SECOND_GRADIENT] = y - x;
    prediction[MEANS_APART] = 2 * (up[-1] + down[1] - up[1] - down[-1]);
    prediction[DETAILS] = (i32x4){0};
    shape[0] = x >> 1;
    shape[1] = y >> 1;
    shape[2] = 2 * across3;
    shape[3] = 2 * along3;
    shape[4] = 4 * (p[-1] + p[1] - 2 * *p);
    shape[5] = 4 * (*up + *down - 2 * *p);
    shape[6] = 2 * (falling - rising - 2 * across);
    shape[7] = 2 * (falling + rising - 2 * along);
}

/* `at` is the block's own trace, with those of its neighbours `across` and `down` away. `unit` is
 * the quantiser's step, as a feature. */
SL_INLINE void predict(forecast *made, const sl_lar_model *model, int c, const part *current,
                       const trace *at, ptrdiff_t across, ptrdiff_t down, int shift, int unit) {
    const trace *above = at - down;
    const trace *left = at - across;
    const trace *above_left = above - across;
    const trace *above_right = above + across;
    features values = {{side_by_side(above_left->misses, above->misses),
                        side_by_side(above_right->misses, left->misses), current->shape,
                        current->earlier}};
    features sizes = {{side_by_side(above_left->errors, above->errors),
                       side_by_side(above_right->errors, left->errors), magnitudes(current->shape),
                       magnitudes(current->earlier)}};
    values.group[ABOVE][3] =
        (int16_t)sl_clamp(current->prediction[MEANS_APART] >> shift, -FEATURE_LIMIT, FEATURE_LIMIT);
    sizes.group[ABOVE][3] = (int16_t)(4 * unit);
    const i32x4 none = {0};
    const i32x4 sums = weighed(model->value[c], &values);
    made->expected = current->prediction +
                     (i32x4)((u32x4)as_features((sums >> (WEIGHT_BITS - 1)) + 1, 1) << shift);
    made->spreads = lesser(greater(weighed(model->spread[c], &sizes), none),
                           none + (FEATURE_LIMIT << WEIGHT_BITS));
    /* Where all around is perfectly flat, as in graphics and in alpha, so is the block. */
    made->spreads &= SHUFFLED(i32x4, sums, sums, 3, 3, 3, 3) != 0;
    made->energy = (uint32_t)sums[3] + (uint32_t)(32 * unit * unit);
    keep(&made->values, &values);
    keep(&made->sizes, &sizes);
}

/* `error` is in features. The energy is at least 2^13, so the shifts are never negative. */
SL_INLINE void learn_value(sl_lar_model *model, int c, const forecast *made, i32x4 error,
                           int rate_shift) {
    const i32x4 gains = error * (1 << 18) >> (floor_log2(made->energy) + rate_shift - 11);
    learn(model->value[c], &made->values, narrowed(gains, gains), INT16_MIN);
}

SL_INLINE void learn_spread(sl_lar_model *model, int c, const forecast *made, i32x4 size,
                            int rate_shift) {
    const i32x4 gains =
        ((size << WEIGHT_BITS) - made->spreads) >> (floor_log2(made->energy) + rate_shift - 15);
    learn(model->spread[c], &made->sizes, narrowed(gains, gains), 0);
}

SL_INLINE void leave_trace(trace *at, ptrdiff_t across, ptrdiff_t down, i32x4 misses, i32x4 size) {
    const int nearby = (int)((at[across - down].errors >> 48) + (at[-across].errors >> 48));
    i16x8 both = narrowed(misses, size);
    both[7] = (int16_t)sl_min((2 * (size[0] + size[1] + size[2]) + 3 * nearby) >> 3, FEATURE_LIMIT);
    *(i16x8 *)at = both;
}

#endif
