/* Codes a map sample by sample: lossless depth, and masks that are too ragged for contours.
 *
 * Samples are places in a list of the values that occur, so a sensor that skips values pays nothing
 * for them. 0 is "no reading", and is a flag of its own. The rest are predicted from the neighbours
 * that have readings, and the first decisions about the error mix three contexts. */
#include <stdlib.h>

#include "mixer.h"

enum {
    MIXED = 4,
    TABLES = 3,
    INPUTS = TABLES + 1,
    SHAPES = 3125,
    BUSY = 16,
    PACE = 12,
    SURE = 1500
};

typedef struct {
    uint32_t holes[1024], near[SHAPES][MIXED], wide[SHAPES][MIXED], busy[BUSY][27][MIXED];
    uint32_t widths[BUSY][SL_WIDTHS], tops[BUSY][SL_WIDTHS];
    int32_t weights[BUSY][MIXED][INPUTS];
} model;

typedef struct {
    uint32_t *slots[TABLES];
    int32_t (*weights)[INPUTS];
} place;

static inline int decide(coder *c, place at, int which, int bit) {
    const int inputs[INPUTS] = {logit_in(at.slots[0][which]), logit_in(at.slots[1][which]),
                                logit_in(at.slots[2][which]), 128};
    if (abs(inputs[0]) > SURE && abs(inputs[1]) > SURE) { /* mixing would gain nothing */
        bit = code(c, at.slots[1] + which, bit);
        learn(at.slots[0] + which, bit);
        return bit;
    }
    const int chance = mixed(at.weights[which], inputs, INPUTS);
    bit = code_at(c, 16 * (uint32_t)chance, bit);
    train(at.weights[which], inputs, INPUTS, 4096 * bit - chance, PACE);
    for (int i = 0; i < TABLES; i++) {
        learn(at.slots[i] + which, bit);
    }
    return bit;
}

static inline int five(int change) {
    return sl_clamp(change, -2, 2) + 2;
}
static inline int three(int change) {
    return sl_clamp(change, -1, 1) + 1;
}

/* Its width in unary, and then its bits, of which the first has a context. */
static inline int code_size(coder *c, model *m, int busy, int size) {
    int width = 0;
    int found = 1;
    while (width < 16 && code(c, m->widths[busy] + width, size >> (width + 1) != 0)) {
        width++;
    }
    for (int bit = width - 1; bit >= 0; bit--) {
        found = 2 * found + (bit == width - 1 ? code(c, m->tops[busy] + width, size >> bit & 1)
                                              : even_odds(c, size >> bit & 1));
    }
    return found;
}

/* `rows` are this one and the two above, at the sample. They have a prediction wherever the map has
 * 0. */
static inline int code_reading(coder *c, model *m, int32_t *const *rows, int missed, int value,
                               const uint16_t *range, int *error) {
    const int w = rows[0][-1];
    const int ww = rows[0][-2];
    const int n = rows[1][0];
    const int nw = rows[1][-1];
    const int ne = rows[1][1];
    const int prediction = sl_clamp(w + n - nw, sl_min(sl_min(w, n), ne), sl_max(sl_max(w, n), ne));
    const int rough = missed + (abs(w - nw) + abs(n - nw) + abs(n - ne)) / 2;
    const int busy =
        rough < 4
            ? rough
            : sl_min(2 * (31 - __builtin_clz(rough)) + (rough >> (30 - __builtin_clz(rough)) & 1),
                     BUSY - 1);
    const int near =
        (((five(w - prediction) * 5 + five(n - prediction)) * 5 + five(nw - prediction)) * 5 +
         five(ne - prediction)) *
            5 +
        five(ww - prediction);
    int wide = five(w + n + ne - 3 * prediction);
    for (int i = 0; i < 4; i++) {
        wide = 5 * wide +
               five((int[]){rows[2][0], rows[2][1], rows[1][2], rows[1][-2]}[i] - prediction);
    }
    const place at = {
        {m->near[near], m->wide[wide],
         m->busy[busy][(three(ne - prediction) * 3 + three(rows[1][3] - prediction)) * 3 +
                       three(2 * w - ww + 2 * n - rows[2][0] - 2 * prediction)]},
        m->weights[busy]};
    *error = 0;
    if (range && prediction >= range[0] && prediction <= range[1]) {
        value = prediction;
    }
    if (!decide(c, at, 0, value != prediction)) {
        return prediction;
    }
    const int is_below = decide(c, at, 1, value < prediction);
    const int size = abs(value - prediction);
    *error =
        decide(c, at, 2 + is_below, size > 1) ? 1 + code_size(c, m, busy, sl_max(size - 1, 1)) : 1;
    return is_below ? prediction - *error : prediction + *error;
}

/* No sample is over `top`. Returns the code's length, or -1 if one is. An encoder may be given
 * `ranges`: for each sample, the lowest and highest that will do in its place. */
int64_t sl_code_raster(int decoding, const sl_map *map, int top, const uint16_t *ranges,
                       uint8_t *bytes, size_t size) {
    enum { EDGE = 4 };
    coder c = start(decoding, bytes, size);
    const size_t stride = (size_t)map->width + 2 * EDGE;
    model *m = calloc(1, sizeof *m);
    int32_t *lines = calloc(7 * stride, sizeof *lines);
    int32_t *errors = lines + 6 * stride + EDGE;
    int is_sound = m && lines;
    for (int i = 0; is_sound && i < BUSY * MIXED * TABLES; i++) {
        m->weights[i / TABLES / MIXED][i / TABLES % MIXED][i % TABLES] = 24000;
    }
    for (int y = 0; y < map->height && is_sound; y++) {
        int32_t *rows[3], *holes[3];
        for (int i = 0; i < 3; i++) {
            holes[i] = (rows[i] = lines + (y + 3 - i) % 3 * stride + EDGE) + 3 * stride;
        }
        for (int i = 1; i <= EDGE; i++) {
            rows[0][-i] = rows[1][0];
            rows[1][map->width + i - 1] = rows[1][map->width - 1];
        }
        uint16_t *samples = map->samples + (size_t)y * map->width;
        for (int x = 0, above = 0; x < map->width; x++) {
            above = (above << 1 & 0x6e) | holes[1][x + 1] | holes[2][x + 1] << 4;
            const int around =
                above | holes[0][x - 1] << 7 | holes[0][x - 2] << 8 | holes[1][x + 2] << 9;
            int value = decoding ? 0 : samples[x];
            if ((holes[0][x] = code(&c, m->holes + around, !value))) {
                rows[0][x] = holes[1][x] ? rows[0][x - 1] : rows[1][x];
                value = errors[x] = 0;
            } else if (top == 1) {
                value = 1;
            } else {
                int32_t *const here[3] = {rows[0] + x, rows[1] + x, rows[2] + x};
                for (int i = 0; !y && i < 7; i++) {
                    here[1][i - 3] = here[2][i - 3] = here[0][-1];
                }
                const int missed = (2 * errors[x - 1] + errors[x] + errors[x + 1]) / 2;
                value = code_reading(&c, m, here, missed, value,
                                     ranges ? ranges + 2 * ((size_t)y * map->width + x) : NULL,
                                     errors + x);
                is_sound &= value >= 1 && value <= top;
                rows[0][x] = value = sl_clamp(value, 1, top);
            }
            if (decoding) {
                samples[x] = (uint16_t)value;
            }
        }
    }
    free(m);
    free(lines);
    return is_sound ? (int64_t)finish(&c) : -1;
}
