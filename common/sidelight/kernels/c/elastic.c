/* The elastic geodesic between two loops (Calemme, Cagnazzo and Pesquet-Popescu, "Lossless contour
 * coding using elastic curves in multiview video plus depth").
 *
 * Each loop is cut into chords, and dynamic time warping pairs them up. A chord v has the
 * square-root velocity v / sqrt(|v|), and between those the geodesic is a straight line. */
#include "mixer.h"
#include "outline.h"

enum { CHORD = 4, MAX_CHORDS = 400, FAR = 1 << 29 };

static curve corners_of(const loop *contour) {
    curve c = {malloc(sizeof(point) * contour->length), contour->length};
    point at = {contour->x, contour->y};
    for (int i = 0; c.points && i < contour->length; at = plus(at, SL_MOVES[contour->steps[i++]])) {
        c.points[i] = (point){16 * at.x, 16 * at.y};
    }
    return c;
}

static point centre_of(curve c) {
    int64_t x = 0;
    int64_t y = 0;
    for (int i = 0; i < c.length; i++) {
        x += c.points[i].x;
        y += c.points[i].y;
    }
    return (point){(int)(x / c.length), (int)(y / c.length)};
}

static point scaled(point v, int64_t times, int64_t over) {
    return over ? (point){(int)(v.x * times / over), (int)(v.y * times / over)} : (point){0, 0};
}

static point square_root(point v) {
    return scaled(v, 256, root_of((uint64_t)root_of((uint64_t)dot(v, v)) << 8));
}
static point square(point q) {
    return scaled(q, root_of((uint64_t)dot(q, q)), 256);
}

static point mix(point a, point b, int eighths) {
    return plus(a, scaled(minus(b, a), eighths, 8));
}

/* `count` + 1 points, evenly spaced from point `first` all the way round. */
static void resample(curve c, int first, int count, point *out) {
    for (int i = 0; i <= count; i++) {
        out[i] = c.points[(first + (int64_t)i * c.length / count) % c.length];
    }
}

static const point PACES[3] = {{1, 1}, {1, 2}, {2, 1}};

/* For each pair of points, the pace by which the best warp comes to it. A pair of chords costs the
 * distance between their velocities, and a little of that between their places. */
static void warp(const point *a, const point *b, int count, point shift, int32_t *costs,
                 uint8_t *paces) {
    point roots[2][2][MAX_CHORDS + 1];
    for (int i = 1; i <= count; i++) {
        for (int back = 1; back <= sl_min(i, 2); back++) {
            roots[0][back - 1][i] = square_root(minus(a[i], a[i - back]));
            roots[1][back - 1][i] = square_root(minus(b[i], b[i - back]));
        }
    }
    const int band = count / 6 + 2;
    const int side = count + 1;
    for (int i = 0; i < side * side; i++) {
        costs[i] = i ? FAR : 0;
    }
    for (int i = 1; i <= count; i++) {
        for (int j = sl_max(i - band, 1); j <= sl_min(i + band, count); j++) {
            const point apart = minus(plus(a[i], shift), b[j]);
            for (int k = 0; k < 3; k++) {
                const point pace = PACES[k];
                if (i < pace.x || j < pace.y) {
                    continue;
                }
                const point gap = minus(roots[0][pace.x - 1][i], roots[1][pace.y - 1][j]);
                const int64_t cost = costs[(i - pace.x) * side + j - pace.y] + dot(gap, gap) / 16 +
                                     (abs(apart.x) + abs(apart.y)) * (pace.x + pace.y) / 8;
                if (cost < costs[i * side + j]) {
                    costs[i * side + j] = (int32_t)cost;
                    paces[i * side + j] = (uint8_t)k;
                }
            }
        }
    }
}

static curve between(curve first, curve last, int eighths) {
    const int count = sl_min(sl_max(first.length, last.length) / CHORD, MAX_CHORDS);
    const int side = count + 1;
    const point shift = minus(centre_of(last), centre_of(first));
    const point wanted = plus(centre_of(last), scaled(minus(first.points[0], centre_of(first)),
                                                      last.length, first.length));
    int start = 0;
    int64_t nearest = INT64_MAX;
    for (int i = 0; i < last.length; i++) {
        const point gap = minus(wanted, last.points[i]);
        if (dot(gap, gap) < nearest) {
            nearest = dot(gap, gap);
            start = i;
        }
    }
    point a[MAX_CHORDS + 1];
    point b[MAX_CHORDS + 1];
    point chords[MAX_CHORDS];
    point drift = {0, 0};
    resample(first, 0, count, a);
    resample(last, start, count, b);
    int32_t *costs = malloc(sizeof *costs * side * side);
    uint8_t *paces = calloc(side, side);
    int found = 0;
    int pieces[MAX_CHORDS];
    int length = 0;
    if (costs && paces) {
        warp(a, b, count, shift, costs, paces);
    }
    for (int i = count, j = count; costs && paces && i > 0 && j > 0; found++) {
        const point pace = PACES[paces[i * side + j]];
        const point from_a = minus(a[i], a[i - pace.x]);
        const point from_b = minus(b[j], b[j - pace.y]);
        chords[found] = square(mix(square_root(from_a), square_root(from_b), eighths));
        length += pieces[found] = sl_max((abs(chords[found].x) + abs(chords[found].y) + 8) / 16, 1);
        drift = plus(drift, chords[found]);
        i -= pace.x;
        j -= pace.y;
    }
    free(costs);
    free(paces);
    /* The chords came last first. What they lack of closing is shared out among the points. */
    curve out = {found ? malloc(sizeof(point) * length) : NULL, length};
    point at = mix(a[0], b[0], eighths);
    for (int n = 0; out.points && found--; at = plus(at, chords[found])) {
        for (int k = 0; k < pieces[found]; k++, n++) {
            out.points[n] =
                minus(plus(at, scaled(chords[found], k, pieces[found])), scaled(drift, n, length));
        }
    }
    return out;
}

/* The caller frees its points, which are NULL if there was no memory. At 0 and 8 it is a loop's own
 * corners, and the other loop may be NULL. */
curve sl_geodesic(const loop *first, const loop *last, int eighths) {
    if (eighths % 8 == 0) {
        return corners_of(eighths ? last : first);
    }
    const curve a = corners_of(first);
    const curve b = corners_of(last);
    const curve out = a.points && b.points ? between(a, b, eighths) : (curve){NULL, 0};
    free(a.points);
    free(b.points);
    return out;
}
