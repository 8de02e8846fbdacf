/* Between a map of labels and its outline.
 *
 * Only outer boundaries are traced, clockwise, in the order of their first samples. A hole is one
 * more loop, painted over its object, so holes, islands in them and any labels are all alike. */
#include "outline.h"

void sl_clear(const sl_map *canvas, int label) {
    for (size_t i = 0; i < (size_t)canvas->width * canvas->height; i++) {
        canvas->samples[i] = (uint16_t)label;
    }
}

/* Returns the area that it went over. `scratch` has a byte for each corner, and is left all zero.
 */
int64_t sl_paint(const sl_map *canvas, const loop *contour, uint8_t *scratch) {
    const size_t stride = (size_t)canvas->width + 1;
    point at = {contour->x, contour->y};
    point low = at;
    point high = at;
    for (int i = 0; i < contour->length; i++) {
        const int way = contour->steps[i];
        if (way & 1) {
            scratch[(at.y - (way == 3)) * stride + at.x] ^= 1;
        }
        at = plus(at, SL_MOVES[way]);
        low = (point){sl_min(low.x, at.x), sl_min(low.y, at.y)};
        high = (point){sl_max(high.x, at.x), sl_max(high.y, at.y)};
    }
    for (int y = low.y; y < high.y; y++) {
        uint8_t *crossings = scratch + y * stride;
        uint8_t is_inside = 0;
        for (int x = low.x; x < high.x; x++) {
            if (is_inside ^= crossings[x]) {
                canvas->samples[(size_t)y * canvas->width + x] = (uint16_t)contour->label;
            }
        }
        memset(crossings + low.x, 0, (size_t)(high.x - low.x + 1));
    }
    return (int64_t)(high.x - low.x) * (high.y - low.y);
}

/* Around the samples that should have this one's label and do not yet. Those that touch at a
 * corner count as joined. Returns the steps, or 0 if there is no room. */
static int follow(const sl_map *map, const sl_map *canvas, point first, uint8_t *steps, int room) {
    const int label = label_at(map, first);
    point at = first;
    for (int way = 0, length = 0; length < room;) {
        steps[length++] = (uint8_t)way;
        at = plus(at, SL_MOVES[way]);
        if (at.x == first.x && at.y == first.y) {
            return length;
        }
        const point left = plus(at, SL_AHEAD[(way + 3) & 3]);
        const point right = plus(at, SL_AHEAD[way]);
        if (label_at(map, left) == label && label_at(canvas, left) != label) {
            way = (way + 3) & 3;
        } else if (label_at(map, right) != label || label_at(canvas, right) == label) {
            way = (way + 1) & 3;
        }
    }
    return 0;
}

/* Given the outline's background. Returns whether it fitted. */
int sl_trace(const sl_map *map, const sl_map *canvas, sl_outline *outline) {
    uint8_t *scratch = calloc((size_t)map->width + 1, (size_t)map->height + 1);
    int64_t allowed = scratch ? paint_allowed(canvas) : -1;
    outline->count = outline->length = 0;
    sl_clear(canvas, outline->background);
    for (int y = 0; y < map->height && allowed >= 0; y++) {
        const uint16_t *wanted = map->samples + (size_t)y * map->width;
        const uint16_t *shown = canvas->samples + (size_t)y * map->width;
        if (!memcmp(wanted, shown, sizeof *shown * map->width)) {
            continue;
        }
        for (int x = 0; x < map->width && allowed >= 0; x++) {
            if (wanted[x] == shown[x]) {
                continue;
            }
            uint8_t *steps = outline->steps + outline->length;
            const int length =
                follow(map, canvas, (point){x, y}, steps, outline->max_steps - outline->length);
            if (!length || outline->count == outline->max_loops) {
                allowed = -1;
                break;
            }
            const int32_t fields[4] = {x, y, wanted[x], length};
            memcpy(outline->loops + 4 * outline->count++, fields, sizeof fields);
            outline->length += length;
            allowed -= sl_paint(canvas, &(loop){x, y, wanted[x], length, steps}, scratch);
        }
    }
    free(scratch);
    return allowed >= 0;
}
