/* The 16x16 window around a block, read from a reference at quarter-sample precision. */
#ifndef SL_WINDOW_H
#define SL_WINDOW_H

#include <stdlib.h>

#include "kernels.h"

typedef struct {
    int x, y; /* quarter samples */
} vector;

static inline vector vector_at(const int16_t *field, int block) {
    return (vector){field[2 * block], field[2 * block + 1]};
}

static inline void set_vector(int16_t *field, int block, vector v) {
    field[2 * block] = (int16_t)v.x;
    field[2 * block + 1] = (int16_t)v.y;
}

static inline int same(vector a, vector b) {
    return a.x == b.x && a.y == b.y;
}
static inline int apart(vector a, vector b) {
    return abs(a.x - b.x) + abs(a.y - b.y);
}

static inline vector scaled(vector v, int scale) {
    return (vector){(v.x * scale + 128) >> 8, (v.y * scale + 128) >> 8};
}

/* A quarter sample is the mean of the two half samples nearest to it. */
static inline void fetch(const sl_reference *r, int row, int column, vector v,
                         uint8_t *restrict window) {
    const int width = 8 * r->columns + 2 * SL_MARGIN;
    const int height = 8 * r->rows + 2 * SL_MARGIN;
    v = scaled(v, r->scale);
    const int x = sl_clamp(4 * (8 * column - 4 + SL_MARGIN) + v.x, 0, 4 * (width - 17));
    const int y = sl_clamp(4 * (8 * row - 4 + SL_MARGIN) + v.y, 0, 4 * (height - 17));
    const int cross = (x / 2 + y / 2 + 1) & 1; /* the diagonal whose ends were filtered only once */
    const uint8_t *from[2];
    for (int k = 0; k < 2; k++) {
        const int hx = (x + k) / 2;
        const int hy = (y + (k ^ cross)) / 2;
        from[k] =
            r->phases + ((size_t)(2 * (hy & 1) + (hx & 1)) * height + hy / 2) * width + hx / 2;
    }
    for (int j = 0; j < 16; j++, from[0] += width, from[1] += width) {
        for (int i = 0; i < 16; i++) {
            window[16 * j + i] = (uint8_t)((from[0][i] + from[1][i] + 1) >> 1);
        }
    }
}

static inline int difference(const uint8_t *a, const uint8_t *b, int count) {
    int sum = 0;
#pragma GCC unroll 1 /* unrolled first, the loop is no longer seen as a sum of differences */
    for (int i = 0; i < count; i++) {
        sum += abs(a[i] - b[i]);
    }
    return sum;
}

#endif
