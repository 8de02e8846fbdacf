/* Block motion search. A field is one vector for each block; only active blocks are searched. */
#include <limits.h>

#include "window.h"

/* Short vectors are preferred, the more so the worse the fit. */
static inline int coarse_cost(int error, int dx, int dy) {
    return (error + 32) * (64 + abs(dx) + abs(dy));
}

/* Search on pictures a quarter the size, which have SL_MARGIN samples all round. Each 2x2 blocks
 * share a vector that leads from `target` to `source`, found with an 8x8 window: first at every
 * other place each way, then around the best. */
void sl_search_coarse(const uint8_t *target, const uint8_t *source, const uint8_t *active, int rows,
                      int columns, int reach, int16_t *vectors) {
    const int width = 2 * columns + 2 * SL_MARGIN;
    for (int row = 0; row < rows; row += 2) {
        for (int column = 0; column < columns; column += 2) {
            const int down = row + 1 < rows ? columns : 0;
            const int right = column + 1 < columns;
            const int first = row * columns + column;
            const int cell[4] = {first, first + right, first + down, first + down + right};
            if (!(active[cell[0]] | active[cell[1]] | active[cell[2]] | active[cell[3]])) {
                continue;
            }
            const ptrdiff_t at =
                (ptrdiff_t)(2 * row - 2 + SL_MARGIN) * width + 2 * column - 2 + SL_MARGIN;
            uint8_t wanted[64], strip[8 * (2 * SL_MARGIN + 8)];
            for (int y = 0; y < 8; y++) {
                memcpy(wanted + 8 * y, target + at + y * width, 8);
            }
            int lowest = INT_MAX;
            vector best = {0, 0};
            for (int dx = -(reach & ~1); dx <= reach; dx += 2) {
                for (int y = 0; y < 2 * reach + 8; y++) {
                    memcpy(strip + 8 * y, source + at + (y - reach) * width + dx, 8);
                }
                for (int dy = -(reach & ~1); dy <= reach; dy += 2) {
                    const int cost =
                        coarse_cost(difference(wanted, strip + 8 * (dy + reach), 64), dx, dy);
                    if (cost < lowest) {
                        lowest = cost;
                        best = (vector){dx, dy};
                    }
                }
            }
            const vector centres[2] = {best, {0, 0}};
            for (int c = 0; c < 2; c++) {
                for (int dx = centres[c].x - 1; dx <= centres[c].x + 1; dx++) {
                    for (int y = 0; y < 10; y++) {
                        memcpy(strip + 8 * y, source + at + (centres[c].y + y - 1) * width + dx, 8);
                    }
                    for (int y = 0; y < 3; y++) {
                        const int dy = centres[c].y + y - 1;
                        const int cost = coarse_cost(difference(wanted, strip + 8 * y, 64), dx, dy);
                        if (cost < lowest) {
                            lowest = cost;
                            best = (vector){dx, dy};
                        }
                    }
                }
            }
            for (int i = 0; i < 4; i++) {
                set_vector(vectors, cell[i], (vector){16 * best.x, 16 * best.y});
            }
        }
    }
}

/* The search for one block's vector. */
typedef struct {
    const sl_reference *a, *b;
    const sl_search *weights;
    int row, column;
    uint8_t fixed[256]; /* a's window, if a does not move */
    vector neighbours[4], tried[16], best;
    int neighbour_count, tried_count, cost, error;
} hunt;

/* The window's inner 8x8 is the block itself. */
static inline int inner_difference(const uint8_t *a, const uint8_t *b) {
    uint8_t target[2][64];
    for (int y = 0; y < 8; y++) {
        memcpy(target[0] + 8 * y, a + 16 * (y + 4) + 4, 8);
        memcpy(target[1] + 8 * y, b + 16 * (y + 4) + 4, 8);
    }
    return difference(target[0], target[1], 64);
}

static int attempt(hunt *h, vector v) {
    enum { FARTHEST = 4096, EDGE = 24 }; /* past EDGE, a neighbour belongs to another object */
    if (abs(v.x) > FARTHEST || abs(v.y) > FARTHEST) {
        return 0;
    }
    int cost = 0;
    for (int i = 0; i < h->neighbour_count; i++) {
        cost += h->weights->smoothness * sl_min(apart(v, h->neighbours[i]), EDGE);
    }
    if (cost >= h->cost) {
        return 0;
    }
    uint8_t moved[256], other[256];
    const uint8_t *target = h->fixed;
    if (h->a->scale) {
        fetch(h->a, h->row, h->column, v, moved);
        target = moved;
    }
    fetch(h->b, h->row, h->column, v, other);
    int error = h->weights->outer * difference(target, other, 256);
    if (h->weights->inner && cost + error < h->cost) {
        error += h->weights->inner * inner_difference(target, other);
    }
    if (cost + error >= h->cost) {
        return 0;
    }
    h->best = v;
    h->cost = cost + error;
    h->error = error;
    return 1;
}

static void attempt_once(hunt *h, vector v) {
    for (int i = 0; i < h->tried_count; i++) {
        if (same(v, h->tried[i])) {
            return;
        }
    }
    if (h->tried_count < 16) {
        h->tried[h->tried_count++] = v;
    }
    attempt(h, v);
}

static void walk_downhill(hunt *h, int step) {
    static const vector AROUND[4] = {{1, 0}, {0, 1}, {-1, 0}, {0, -1}};
    for (; step; step /= 2) {
        for (int moves = 0, came_from = -1; moves < 6; moves++) {
            const vector centre = h->best;
            int went = -1;
            for (int i = 0; i < 4; i++) {
                if (i != came_from && attempt(h, (vector){centre.x + step * AROUND[i].x,
                                                          centre.y + step * AROUND[i].y})) {
                    went = i;
                }
            }
            if (went < 0) {
                break;
            }
            came_from = went ^ 2;
        }
    }
}

/* Improve `vectors` so that a and b, each moved by its share, agree. A block tries its own vector,
 * its neighbours' and those in the `hints` fields, then walks downhill from the best. Passes
 * alternate in direction, so a good vector spreads both ways. */
void sl_search_fine(const sl_reference *a, const sl_reference *b, const uint8_t *active,
                    const int16_t *hints, int hint_count, const sl_search *search, int16_t *vectors,
                    int32_t *errors) {
    const int rows = a->rows;
    const int columns = a->columns;
    const int area = rows * columns;
    for (int pass = 0; pass < search->passes; pass++) {
        for (int n = 0; n < area; n++) {
            const int block = pass & 1 ? area - 1 - n : n;
            if (!active[block]) {
                continue;
            }
            hunt h;
            h.a = a;
            h.b = b;
            h.weights = search;
            h.row = block / columns;
            h.column = block % columns;
            h.neighbour_count = h.tried_count = h.error = 0;
            h.cost = INT_MAX;
            h.best = (vector){0, 0};
            const int beside[4] = {
                h.column ? block - 1 : -1, h.column + 1 < columns ? block + 1 : -1,
                h.row ? block - columns : -1, h.row + 1 < rows ? block + columns : -1};
            for (int i = 0; i < 4; i++) {
                if (beside[i] >= 0 && active[beside[i]]) {
                    h.neighbours[h.neighbour_count++] = vector_at(vectors, beside[i]);
                }
            }
            if (!a->scale) {
                fetch(a, h.row, h.column, h.best, h.fixed);
            }

            const vector start = vector_at(vectors, block);
            attempt_once(&h, start);
            for (int i = 0; i < h.neighbour_count; i++) {
                attempt_once(&h, h.neighbours[i]);
            }
            for (int i = 0; !pass && i < hint_count; i++) {
                attempt_once(&h, vector_at(hints, i * area + block));
            }
            if (!pass || !same(h.best, start)) {
                walk_downhill(&h, pass ? 2 : 4);
            }
            set_vector(vectors, block, h.best);
            errors[block] = h.error;
        }
    }
}

/* Replace each vector by the one among its 3x3 neighbours that lies closest to the others, each of
 * which counts for as much as it fits this block. */
void sl_weighted_median(const sl_reference *a, const sl_reference *b, const uint8_t *active,
                        const int16_t *vectors, int16_t *smoothed) {
    for (int row = 0; row < a->rows; row++) {
        for (int column = 0; column < a->columns; column++) {
            if (!active[row * a->columns + column]) {
                continue;
            }
            vector near[9];
            float weight[9];
            float lowest = __builtin_inff();
            int count = 0;
            for (int y = sl_max(row - 1, 0); y <= sl_min(row + 1, a->rows - 1); y++) {
                for (int x = sl_max(column - 1, 0); x <= sl_min(column + 1, a->columns - 1); x++) {
                    if (!active[y * a->columns + x]) {
                        continue;
                    }
                    uint8_t from_a[256], from_b[256];
                    near[count] = vector_at(vectors, y * a->columns + x);
                    fetch(a, row, column, near[count], from_a);
                    fetch(b, row, column, near[count], from_b);
                    const float error = (float)difference(from_a, from_b, 256) + 64;
                    weight[count++] = 1 / (error * error);
                }
            }
            for (int i = 0; i < count; i++) {
                float spread = 0;
                for (int j = 0; j < count; j++) {
                    spread += weight[j] * (float)apart(near[i], near[j]);
                }
                if (spread < lowest) {
                    lowest = spread;
                    set_vector(smoothed, row * a->columns + column, near[i]);
                }
            }
        }
    }
}
