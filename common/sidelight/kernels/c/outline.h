/* What the files that work on outlines share. */
#ifndef SL_OUTLINE_H
#define SL_OUTLINE_H

#include <stdlib.h>

#include "kernels.h"

typedef struct {
    int x, y;
} point;
typedef struct {
    int x, y, label, length;
    const uint8_t *steps;
} loop;
/* A closed curve, in sixteenths of a sample, with about one point for each step of a loop. */
typedef struct {
    point *points;
    int length;
} curve;

static const point SL_MOVES[4] = {{1, 0}, {0, 1}, {-1, 0}, {0, -1}};
/* From a corner, the sample that lies ahead on the right; that for the next way to the left. */
static const point SL_AHEAD[4] = {{0, 0}, {-1, 0}, {-1, -1}, {0, -1}};

static inline point plus(point a, point b) {
    return (point){a.x + b.x, a.y + b.y};
}
static inline point minus(point a, point b) {
    return (point){a.x - b.x, a.y - b.y};
}
static inline int64_t dot(point a, point b) {
    return (int64_t)a.x * b.x + (int64_t)a.y * b.y;
}

static inline int is_within(const sl_map *map, point at) {
    return at.x >= 0 && at.y >= 0 && at.x < map->width && at.y < map->height;
}

static inline int label_at(const sl_map *map, point at) {
    return is_within(map, at) ? map->samples[(size_t)at.y * map->width + at.x] : -1;
}

/* Painting may cover each sample this often on average. Past that, a mask goes as a raster. */
static inline int64_t paint_allowed(const sl_map *canvas) {
    return 32 * (int64_t)canvas->width * canvas->height;
}

void sl_clear(const sl_map *canvas, int label);
int64_t sl_paint(const sl_map *canvas, const loop *contour, uint8_t *scratch);
curve sl_geodesic(const loop *first, const loop *last, int eighths);

#endif
