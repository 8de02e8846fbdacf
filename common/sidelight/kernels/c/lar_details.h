/* Quantises and codes the three details of one component of a block, a lane to each. */
#ifndef SL_LAR_DETAILS_H
#define SL_LAR_DETAILS_H

#include <stdlib.h>

#include "lar_features.h"
#include "lar_coder.h"

#define LOWEST_OCTAVE 8 /* the first context is for spreads of 2^-8 steps */
#define DETAIL_LIMIT (4 * SL_LAR_LIMIT)

typedef struct {
    i32x4 steps;
    i32x4 log_steps; /* the logarithm of the first context's spread, as `code_details` takes it */
    int shift;       /* from sixteenths of a sample to features */
    int unit;        /* a step, as a feature */
    float bit_worth;
} quantiser;

SL_INLINE quantiser quantiser_of(int32_t step, int shift, float bit_worth) {
    /* An error in a gradient does half the harm, so its step is larger by the root of 2. */
    const i32x4 steps = {step * 181 >> 7, step * 181 >> 7, step, 1};
    const int octaves = 4 - shift + WEIGHT_BITS - 3 - LOWEST_OCTAVE;
    const int unit = sl_clamp(16 * step >> shift, 16, 1024);
    return (quantiser){steps, logarithms(steps) + 256 * octaves, shift, unit, bit_worth};
}

/* Indices 0, 1, -1, 2, -2 and so on are coded as the numbers 0, 1, 2, 3, 4. */
SL_INLINE float bits_of(const symbol_counts *context, int raw_bits, uint32_t number) {
    const uint32_t symbol = number >> raw_bits < ESCAPE ? number >> raw_bits : ESCAPE;
    const uint32_t width =
        start_of(context, symbol + 1, UINT16_MAX) - start_of(context, symbol, UINT16_MAX);
    const int whole = floor_log2(width);
    return (float)(17 - whole) - (float)width / (float)(1 << whole);
}

/* The number of the nearest index, or of the next towards 0 if the bits saved are worth more. */
SL_INLINE uint32_t quantised(int32_t error, int32_t step, const symbol_counts *context,
                             int raw_bits, float bit_worth) {
    if (2 * abs(error) <= step) {
        return 0;
    }
    const int32_t near = (abs(error) + step / 2) / step;
    const uint32_t number = 2 * (uint32_t)near - (error > 0);
    const uint32_t nearer_zero = near > 1 ? number - 2 : 0;
    const float saved =
        bits_of(context, raw_bits, number) - bits_of(context, raw_bits, nearer_zero);
    const float harm = (float)(2 * abs(error) + step - 2 * near * step) / (float)step;
    return harm < bit_worth * saved ? nearer_zero : number;
}

/* Returns the details as the decoder will have them. `expected` is in sixteenths. */
SL_INLINE i32x4 code_details(const int decoding, coder *out, symbol_counts *counts_by_context,
                             const quantiser *by, i32x4 expected, i32x4 spreads, i32x4 actual) {
    /* Contexts go by quarter octaves of the spread. From two steps on, low bits go raw instead. */
    const i32x4 none = {0};
    const i32x4 quarters = greater((logarithms(spreads >> 3 | 1) - by->log_steps) >> 6, none);
    const i32x4 contexts = lesser(quarters, (quarters & 3) + SL_LAR_CONTEXTS - 4);
    const i32x4 raw_bits = lesser(greater((quarters >> 2) - LOWEST_OCTAVE, none), none + 24);

    const i32x4 centre = (expected + 8) >> 4;
    const i32x4 flipped = expected < 16 * centre; /* so that the likelier side comes first */
    const i32x4 errors = ((actual - centre) ^ flipped) - flipped;
    const int is_exact = by->steps[MEANS_APART] == 1;
    u32x4 numbers = decoding ? (u32x4){0} : (u32x4)(2 * greater(errors, -errors) + (errors > 0));
#pragma GCC unroll 3
    for (int d = 0; d < DETAILS; d++) {
        symbol_counts *context = counts_by_context + contexts[d];
        if (!decoding && !is_exact) {
            numbers[d] = quantised(errors[d], by->steps[d], context, raw_bits[d], by->bit_worth);
        }
        const uint32_t number = code_number(decoding, out, context, raw_bits[d], numbers[d]);
        if (decoding) {
            numbers[d] = number;
        }
    }
    if (!decoding && is_exact) {
        return actual;
    }
    const u32x4 negative = ((numbers & 1) - 1) ^ (u32x4)flipped;
    const u32x4 moves = ((((numbers + 1) >> 1) * (u32x4)by->steps) ^ negative) - negative;
    return bounded((i32x4)((u32x4)centre + moves), DETAIL_LIMIT) & THREE_LANES;
}

#endif
