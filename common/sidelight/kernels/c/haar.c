/* The wavelet profile's motion: one vector for each 16x16 luma samples, in half samples. */
#include <limits.h>
#include <stdlib.h>

#include "kernels.h"

enum { SIDE = 16, FARTHEST = SL_HAAR_FARTHEST };

/* `side` squared samples of a plane from (x, y) on, in quarters. Beyond it, its edges repeat. */
static inline void sample(const sl_picture *from, int p, int x, int y, int side, uint8_t *out) {
    const int each = p ? 4 : 8;
    const int width = from->columns * each;
    const int height = from->rows * each;
    const int left = x >> 2;
    const int top = y >> 2;
    const int fx = x & 3;
    const int fy = y & 3;
    uint8_t edged[(SIDE + 1) * (SIDE + 1)];
    const uint8_t *at = edged;
    ptrdiff_t stride = SIDE + 1;
    if (left >= 0 && top >= 0 && left + side < width && top + side < height) {
        stride = from->stride[p];
        at = from->plane[p] + top * stride + left;
    } else {
        for (int j = 0; j <= side; j++) {
            for (int i = 0; i <= side; i++) {
                edged[j * stride + i] =
                    from->plane[p][sl_clamp(top + j, 0, height - 1) * from->stride[p] +
                                   sl_clamp(left + i, 0, width - 1)];
            }
        }
    }
    const uint8_t a = (4 - fx) * (4 - fy);
    const uint8_t b = fx * (4 - fy);
    const uint8_t c = (4 - fx) * fy;
    const uint8_t d = fx * fy;
    for (int j = 0; j < side; j++, at += stride, out += side) {
        if (a == 16) {
            memcpy(out, at, side);
        } else {
            for (int i = 0; i < side; i++) {
                out[i] = (uint16_t)(a * at[i] + b * at[i + 1] + c * at[stride + i] +
                                    d * at[stride + i + 1] + 8) >>
                         4;
            }
        }
    }
}

void sl_haar_shift(const sl_picture *source, const int16_t *vectors, const sl_picture *out) {
    for (int row = 0; row < out->rows; row += 2) {
        for (int column = 0; column < out->columns; column += 2, vectors += 2) {
            for (int p = 0; p < 3; p++) {
                const int each = p ? 4 : 8;
                const int scale = p ? 1 : 2;
                const int x = 4 * each * column + scale * vectors[0];
                const int y = 4 * each * row + scale * vectors[1];
                uint8_t block[SIDE * SIDE];
                if (p) {
                    sample(source, p, x, y, SIDE / 2, block);
                } else {
                    sample(source, 0, x, y, SIDE, block);
                }
                for (int j = 0; j < each * sl_min(out->rows - row, 2); j++) {
                    memcpy(sl_samples(out, p, row, column, j), block + 2 * each * j,
                           (size_t)each * sl_min(out->columns - column, 2));
                }
            }
        }
    }
}

/* The reverse: each square goes to where its vector leads. `out` starts mid-grey, and where squares
 * overlap, the sample nearest to that stays. `taken` is as large as luma, and is scratch. */
void sl_haar_return(const sl_picture *source, const int16_t *vectors, uint8_t *taken,
                    const sl_picture *out) {
    for (int p = 0; p < 3; p++) {
        const int each = p ? 4 : 8;
        const int scale = p ? 1 : 2;
        const int width = out->columns * each;
        const int height = out->rows * each;
        const int16_t *v = vectors;
        memset(taken, 0, (size_t)width * height);
        for (int top = 0; top < height; top += 2 * each) {
            for (int left = 0; left < width; left += 2 * each, v += 2) {
                const int dx = scale * v[0];
                const int dy = scale * v[1];
                const int x = left + (dx >> 2);
                const int y = top + (dy >> 2);
                uint8_t block[SIDE * SIDE];
                sample(source, p, 4 * left - (dx & 3), 4 * top - (dy & 3), 2 * each, block);
                for (int j = sl_max(-y, 0); j < sl_min(2 * each, height - sl_max(y, top)); j++) {
                    for (int i = sl_max(-x, 0); i < sl_min(2 * each, width - sl_max(x, left));
                         i++) {
                        uint8_t *to = out->plane[p] + (y + j) * out->stride[p] + x + i;
                        uint8_t *was = taken + (y + j) * width + x + i;
                        const uint8_t sample = block[2 * each * j + i];
                        *to = *was && abs(*to - 128) < abs(sample - 128) ? *to : sample;
                        *was = 1;
                    }
                }
            }
        }
    }
}

typedef struct {
    const sl_picture *source;
    uint8_t wanted[SIDE * SIDE];
    int x, y, price, usual[2], best[2], cost;
} match;

static int bits_for(int change) {
    return change ? 2 * (32 - __builtin_clz(abs(change))) + 1 : 0;
}

static int is_better(match *m, int dx, int dy) {
    if (abs(dx) > FARTHEST || abs(dy) > FARTHEST) {
        return 0;
    }
    const int bits = bits_for(dx - m->usual[0]) + bits_for(dy - m->usual[1]);
    int cost = m->price * (bits + 3 * (bits > 0));
    if (cost >= m->cost) {
        return 0;
    }
    uint8_t found[SIDE * SIDE];
    sample(m->source, 0, m->x + 2 * dx, m->y + 2 * dy, SIDE, found);
    for (int i = 0; i < SIDE * SIDE; i++) {
        cost += abs(found[i] - m->wanted[i]);
    }
    if (cost >= m->cost) {
        return 0;
    }
    m->cost = cost;
    m->best[0] = dx;
    m->best[1] = dy;
    return 1;
}

/* Improves `vectors`, which lead from `target` to `source`. Each is coded as a change from the one
 * before, and a bit of that costs `price` in absolute error. */
void sl_haar_match(const sl_picture *target, const sl_picture *source, int price,
                   int16_t *vectors) {
    const int across = 2 * ((target->columns + 1) / 2);
    match m = {.source = source, .price = price};
    for (int row = 0; row < target->rows; row += 2) {
        for (int column = 0; column < target->columns; column += 2, vectors += 2) {
            m.x = 32 * column;
            m.y = 32 * row;
            m.cost = INT_MAX;
            sample(target, 0, m.x, m.y, SIDE, m.wanted);
            is_better(&m, m.usual[0], m.usual[1]);
            is_better(&m, 0, 0);
            is_better(&m, vectors[0], vectors[1]);
            if (row) {
                is_better(&m, vectors[-across], vectors[1 - across]);
            }
            for (int step = 4; step; step /= 2) {
                for (int moves = 0, moved = 1; moved && moves < 8; moves++) {
                    const int x = m.best[0];
                    const int y = m.best[1];
                    moved = is_better(&m, x + step, y) + is_better(&m, x - step, y);
                    moved += is_better(&m, x, y + step) + is_better(&m, x, y - step);
                }
            }
            for (int i = 0; i < 2; i++) {
                vectors[i] = (int16_t)(m.usual[i] = m.best[i]);
            }
        }
    }
}
