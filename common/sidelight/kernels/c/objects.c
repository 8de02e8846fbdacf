/* Lossy depth: a wavelet that never reaches across an object's contour.
 *
 * It is the 5/3 filter in lifting steps, in place. A neighbour in another object is replaced by the
 * one on the other side. A sample whose label is 0 has no reading, and takes no part. */
#include <stdlib.h>

#include "coder.h"

static int32_t root_in(int32_t *parents, int32_t at) {
    while (parents[at] != at) {
        at = parents[at] = parents[parents[at]];
    }
    return at;
}

/* Numbers each sample by the first of its patch: those that it reaches within its square of `side`,
 * by changes of under `jump`. */
void sl_patches(const sl_map *map, int side, int jump, int32_t *patches) {
    const int32_t area = map->width * map->height;
    for (int32_t at = 0; at < area; at++) {
        patches[at] = at;
        const int32_t others[2] = {at % map->width % side ? at - 1 : -1,
                                   at / map->width % side ? at - map->width : -1};
        for (int i = 0; i < 2; i++) {
            if (others[i] < 0 || abs(map->samples[at] - map->samples[others[i]]) >= jump) {
                continue;
            }
            const int32_t a = root_in(patches, at);
            const int32_t b = root_in(patches, others[i]);
            patches[sl_max(a, b)] = sl_min(a, b);
        }
    }
    for (int32_t at = 0; at < area; at++) {
        patches[at] = root_in(patches, at);
    }
}

/* One step along every line of the lattice: odd samples are predicted, or even ones updated. */
static void lift(const sl_map *objects, int32_t *values, int pace, int is_down, int is_update,
                 int sign) {
    const ptrdiff_t width = objects->width;
    const ptrdiff_t reach = is_down ? pace * width : pace;
    const int first = is_update ? 0 : pace;
    const int length = is_down ? objects->height : objects->width;
    for (int y = is_down ? first : 0; y < objects->height; y += pace << is_down) {
        for (int x = is_down ? 0 : first; x < objects->width; x += pace << !is_down) {
            const uint16_t *label = objects->samples + y * width + x;
            int32_t *value = values + y * width + x;
            const int along = is_down ? y : x;
            const int has_before = along >= pace && label[-reach] == *label;
            const int has_after = along + pace < length && label[reach] == *label;
            if (!has_before && !has_after) {
                continue;
            }
            const int64_t sum =
                (int64_t)value[has_before ? -reach : reach] + value[has_after ? reach : -reach];
            const int64_t change = is_update ? (sum + 2) >> 2 : -((sum + 1) >> 1);
            *value = (int32_t)(uint32_t)(*value + sign * change);
        }
    }
}

void sl_object_wavelet(int inverse, const sl_map *objects, int levels, int32_t *values) {
    for (int i = 0; i < 4 * levels; i++) {
        const int turn = inverse ? 4 * levels - 1 - i : i;
        lift(objects, values, 1 << turn / 4, turn >> 1 & 1, turn & 1, inverse ? -1 : 1);
    }
}

enum { MAX_LEVELS = 8, BUSY = 7 };

typedef struct {
    uint32_t any[MAX_LEVELS + 1][2][BUSY][3], sign[4][9], widths[BUSY][SL_WIDTHS];
} model;

static inline int32_t value_at(const sl_map *objects, const int32_t *values, int label, int x,
                               int y) {
    const int is_within = x >= 0 && y >= 0 && x < objects->width && y < objects->height;
    const size_t at = (size_t)y * objects->width + x;
    return is_within && objects->samples[at] == label ? sl_clamp(values[at], -8, 8) : 0;
}

static inline int is_alike(const sl_map *objects, int label, int x, int y) {
    return x < 0 || y < 0 || x >= objects->width || y >= objects->height ||
           objects->samples[(size_t)y * objects->width + x] == label;
}

/* `band` has a bit for each axis along which it is high. Band 0 is the lowest. */
static void code_band(coder *c, model *m, const sl_map *objects, int32_t *values, int level,
                      int band, int has_parent) {
    const int half = 1 << level;
    const int pace = band ? 2 * half : half;
    const int left = half * (band & 1);
    const int top = half * (band >> 1);
    for (int y = top; y < objects->height; y += pace) {
        for (int x = left; x < objects->width; x += pace) {
            const size_t at = (size_t)y * objects->width + x;
            const int label = objects->samples[at];
            if (!label) {
                continue;
            }
#define AT(x, y) value_at(objects, values, label, x, y)
            const int w = AT(x - pace, y), n = AT(x, y - pace);
            int busy =
                2 * (abs(w) + abs(n)) + abs(AT(x - pace, y - pace)) + abs(AT(x + pace, y - pace));
            if (band > 1) {
                busy += abs(AT(x - left + half, y - top)) + (band > 2 ? abs(AT(x - left, y)) : 0);
            }
            const int parent =
                has_parent && AT((x & -2 * pace) + 2 * left, (y & -2 * pace) + 2 * top);
#undef AT
            busy = sl_min(31 - __builtin_clz(2 * busy + 1), BUSY - 1);
            const int alike = is_alike(objects, label, x - left, y - top) +
                              is_alike(objects, label, x + left, y + top);
            int32_t value = values[at];
            if (code(c, &m->any[level][parent][busy][alike], value != 0)) {
                const int is_negative = code(
                    c, &m->sign[band][sl_clamp(w, -1, 1) * 3 + sl_clamp(n, -1, 1) + 4], value < 0);
                value = (1 + code_number(c, m->widths[alike < 2 ? BUSY - 1 : busy],
                                         sl_max(abs(value) - 1, 0))) *
                        (is_negative ? -1 : 1);
            }
            values[at] = value;
        }
    }
}

/* Quantised coefficients, from the lowest band up. To decode, they start as zeros. */
size_t sl_code_object_bands(int decoding, const sl_map *objects, int levels, int32_t *values,
                            uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    model m = {0};
    code_band(&c, &m, objects, values, levels, 0, 0);
    for (int level = levels - 1; level >= 0; level--) {
        for (int band = 1; band < 4; band++) {
            code_band(&c, &m, objects, values, level, band, level < levels - 1);
        }
    }
    return finish(&c);
}
