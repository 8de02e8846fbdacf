/* The interleaved S transform of a 2x2 block, for all components at once.
 *
 * Each diagonal becomes a mean and a gradient. Babel's pyramid passes the first diagonal's mean
 * upwards; here one more S transform joins the two means, so that a coarse level is the picture's
 * local mean and does not alias. That step rounds up where the others round down. */
#ifndef SL_LAR_BLOCK_H
#define SL_LAR_BLOCK_H

#include "lar_lanes.h"

enum { FIRST_GRADIENT, SECOND_GRADIENT, MEANS_APART, DETAILS };

/* Returns the block's parent. */
SL_INLINE i32x4 split_block(const i32x4 *upper, const i32x4 *lower, i32x4 details[DETAILS]) {
    details[FIRST_GRADIENT] = upper[0] - lower[1];
    details[SECOND_GRADIENT] = upper[1] - lower[0];
    const i32x4 first = (upper[0] + lower[1]) >> 1;
    const i32x4 second = (upper[1] + lower[0]) >> 1;
    details[MEANS_APART] = first - second;
    return (first + second + 1) >> 1;
}

SL_INLINE void join_block(i32x4 parent, const i32x4 details[DETAILS], i32x4 *upper, i32x4 *lower) {
    const i32x4 first = parent + (details[MEANS_APART] >> 1);
    const i32x4 second = first - details[MEANS_APART];
    lower[1] = first - (details[FIRST_GRADIENT] >> 1);
    upper[0] = lower[1] + details[FIRST_GRADIENT];
    lower[0] = second - (details[SECOND_GRADIENT] >> 1);
    upper[1] = lower[0] + details[SECOND_GRADIENT];
}

#endif
