/* Codes one loop's steps as a differential chain code.
 *
 * A step goes straight on, turns the other way from the last turn, or turns the same way again, so
 * a shape and its mirror image teach the same contexts. Each of the two decisions mixes the von
 * Mises model's logit with adaptive contexts. */
#include "mixer.h"
#include "outline.h"

enum { STRAIGHT, OTHER_WAY, SAME_WAY, MEMORY = 32, LINE = 14, CHAIN_PACE = 13 };

/* What the encoder chooses for a loop. */
typedef struct {
    int past, future; /* points over which directions are averaged */
    curve guide;      /* the prediction, if it has points */
    int first;        /* the guide's point that the loop starts at */
} plan;

typedef struct {
    const plan *plan;
    const sl_map *canvas;
    point at, start, trail[MEMORY], offset; /* the last leads from the guide to us */
    int count, way, side, under, index, streak, runs[3];
    uint32_t history; /* the last eight steps, in base three */
    uint64_t longer;
} walk;

static inline point behind(const walk *w, int steps) {
    return w->trail[sl_max(w->count - steps, 0) % MEMORY];
}

static inline point guide_at(const walk *w, int ahead) {
    const int length = w->plan->guide.length;
    return w->plan->guide.points[((w->index + ahead) % length + length) % length];
}

/* Forwards, and towards the side of the last turn. */
static inline point seen(const walk *w, point v) {
    return (point){(int)dot(v, SL_MOVES[w->way]), (int)dot(v, SL_MOVES[(w->way + w->side) & 3])};
}

static inline point unit(point v) {
    const int64_t length = root_of((uint64_t)dot(v, v) << 8);
    return length
               ? (point){(int)(4096 * (int64_t)v.x / length), (int)(4096 * (int64_t)v.y / length)}
               : v;
}

/* One of 4 * `each` sectors of the circle. */
static inline int sector(point v, int each) {
    const int size = abs(v.x) + abs(v.y);
    const int part = size ? (2 * each * abs(v.y) + size) / (2 * size) : 0;
    const int half = v.x < 0 ? 2 * each - part : part;
    return (v.y < 0 ? 4 * each - half : half) % (4 * each);
}

static inline int level(int value, int step, int limit) {
    return sl_clamp((2 * value + (value < 0 ? -step : step)) / (2 * step), -limit, limit) + limit;
}

/* Of the four samples around this corner, those that are outside or that another loop has painted.
 */
static inline int taken(const walk *w) {
    int flags = 0;
    for (int i = 0; i < 4; i++) {
        const int corner = w->side == 1 ? w->way + i : w->way + 3 - i;
        flags = 2 * flags + (label_at(w->canvas, plus(w->at, SL_AHEAD[corner & 3])) != w->under);
    }
    return flags;
}

static inline uint32_t hashed(uint64_t value) {
    return (uint32_t)((value + 1) * 0x9e3779b97f4a7c15u >> 53);
}

/* Fills in each table's context, and returns the likeliest direction. */
static point contexts_for(const walk *w, const uint8_t *classes, uint32_t *contexts) {
    const point past = unit(seen(w, minus(w->at, behind(w, w->plan->past))));
    const point line = unit(seen(w, minus(w->at, behind(w, LINE))));
    const point far = seen(w, minus(w->at, behind(w, MEMORY - 2)));
    point sum = {0, 0};
    for (int i = 0; i <= LINE; i++) {
        sum = plus(sum, minus(w->at, behind(w, i)));
    }
    sum = seen(w, sum);
    const int astray = line.x * sum.y - line.y * sum.x;
    const int two = w->history % 9;
    const int class = classes[w->history];
    const point home = seen(w, minus(w->start, w->at));
    const int is_near = abs(home.x) + abs(home.y) <= 6;
    const int is_young = w->count < 3;
    contexts[0] = w->history % 81 + 81 * sl_min(w->count, 4);
    contexts[1] = class % 64 + 64 * sector(far, 4);
    contexts[2] = hashed(w->longer & 0xfffff);
    contexts[3] = hashed(w->longer & 0xffffffff);
    contexts[4] = hashed((uint64_t)(sl_min(w->runs[0], 40) * 41 + sl_min(w->runs[1], 40)) * 81 +
                         sl_min(w->runs[2], 8) * 9 + two);
    contexts[5] = (sector(line, 8) * 13 + level(astray, 64 * (LINE + 1), 6)) * 3 + two % 3;
    contexts[6] = (sector(past, 3) * 12 + sector(far, 3)) * 9 + two;
    contexts[7] = taken(w) * 9 + two;
    contexts[8] =
        is_near
            ? 1 + (((home.x + 6) * 13 + home.y + 6) * 3 + two % 3) * 3 + (w->count > 12) + !is_young
            : 1600 + (sector(home, 2) * 4 + w->way) * 6 + two % 3 * 2 + (w->at.y == w->start.y);
    contexts[9] = contexts[10] = contexts[11] = 0;
    if (!w->plan->guide.points) {
        return past;
    }

    const point here = guide_at(w, 0);
    const point off = seen(w, minus(minus((point){16 * w->at.x, 16 * w->at.y}, w->offset), here));
    const point future = unit(seen(w, minus(guide_at(w, w->plan->future), here)));
    const point theirs = unit(seen(w, minus(here, guide_at(w, -w->plan->past))));
    const point next = seen(w, minus(guide_at(w, 1), here));
    const point soon = seen(w, minus(guide_at(w, 3), guide_at(w, -1)));
    contexts[9] = 1 + (sector(future, 3) * 12 + sector(past, 3)) * 9 + two;
    contexts[10] = 1 + (sector(soon, 3) * 7 + level(off.y, 8, 3)) * 9 + two;
    contexts[11] =
        1 +
        ((sector(next, 2) * 6 + (32 - __builtin_clz(2 * sl_min(w->streak, 31) + 1) - 1)) * 12 +
         sector(theirs, 3)) *
            3 +
        two % 3;
    /* The more the guide bends away from our way so far, the more its future counts. */
    const int surprise = sl_clamp(
        (int)(65536 - sl_min((int)dot(past, theirs), (int)dot(past, future))) >> 8, 0, 256);
    return (point){past.x + (future.x - past.x) * surprise / 256,
                   past.y + (future.y - past.y) * surprise / 256};
}

/* With no coder it learns nothing, and adds to `cost`. */
static int decide(coder *c, sl_chain_model *m, const uint32_t *contexts, int which, int mixer,
                  int prior, int bit, int64_t *cost) {
    int inputs[SL_CHAIN_INPUTS] = {[SL_CHAIN_TABLES] = prior, 256};
    uint32_t *slots[SL_CHAIN_TABLES];
    for (int i = 0; i < SL_CHAIN_TABLES; i++) {
        slots[i] = &m->counts[i][(2 * contexts[i] + which) % SL_CHAIN_SLOTS];
        inputs[i] = logit_in(*slots[i]);
    }
    inputs[SL_CHAIN_INPUTS - 1] = abs(inputs[11]) > 900 ? inputs[11] : 0; /* the guide is exact */
    int32_t *weights = m->weights[2 * mixer + which];
    const int chance = mixed(weights, inputs, SL_CHAIN_INPUTS);
    if (!c) {
        return *cost += sl_costs[bit ? chance : 4096 - chance], bit;
    }
    bit = code_at(c, 16 * (uint32_t)chance, bit);
    train(weights, inputs, SL_CHAIN_INPUTS, 4096 * bit - chance, CHAIN_PACE);
    for (int i = 0; i < SL_CHAIN_TABLES; i++) {
        learn(slots[i], bit);
    }
    return bit;
}

/* The guide's nearest point, a little way on. How far off it lies is slowly forgiven. */
static void keep_up(walk *w) {
    static const int TRIED[] = {1, 0, 2, 3, 4, 6, -1};
    const point position = minus((point){16 * w->at.x, 16 * w->at.y}, w->offset);
    int64_t nearest = INT64_MAX;
    int best = 1;
    for (size_t i = 0; i < sizeof TRIED / sizeof *TRIED; i++) {
        const point gap = minus(position, guide_at(w, TRIED[i]));
        if (dot(gap, gap) < nearest) {
            nearest = dot(gap, gap);
            best = TRIED[i];
        }
    }
    const point gap = minus(position, guide_at(w, best));
    w->index = (w->index + best + w->plan->guide.length) % w->plan->guide.length;
    w->offset = plus(w->offset, (point){gap.x / 8, gap.y / 8});
    w->streak = nearest ? 0 : w->streak + 1;
}

static void step(walk *w, int move) {
    if (move == OTHER_WAY) {
        w->side = 4 - w->side;
    }
    if (move != STRAIGHT) {
        w->way = (w->way + w->side) & 3;
        w->runs[2] = w->runs[1];
        w->runs[1] = w->runs[0];
        w->runs[0] = 0;
    }
    w->runs[0]++;
    w->history = (3 * w->history + (uint32_t)move) % SL_CHAIN_HISTORIES;
    w->longer = w->longer << 2 | (uint64_t)move;
    w->trail[++w->count % MEMORY] = w->at = plus(w->at, SL_MOVES[w->way]);
    if (w->plan->guide.points) {
        keep_up(w);
    }
}

/* Codes or decodes `steps`, or with no coder prices them. Returns how many there are, or 0 if they
 * leave the canvas or do not close within `room`. */
static int code_chain(coder *c, const sl_chain_setting *setting, const plan *p,
                      const sl_map *canvas, point start, uint8_t *steps, int room, int64_t *cost) {
    walk w = {p,
              canvas,
              start,
              start,
              {start},
              {0, 0},
              .side = 1,
              .under = label_at(canvas, start),
              .index = p->first};
    if (p->guide.points) {
        w.offset = minus((point){16 * start.x, 16 * start.y}, guide_at(&w, 0));
    }
    const int is_given = !c || !c->decoding;
    for (int move = STRAIGHT; w.count < room;) {
        step(&w, move);
        steps[w.count - 1] = (uint8_t)w.way;
        if (w.at.x < 0 || w.at.y < start.y || w.at.x > canvas->width || w.at.y > canvas->height) {
            return 0;
        }
        if (w.at.x == start.x && w.at.y == start.y) {
            return w.count;
        }
        const int turn = is_given ? (steps[w.count] - w.way) & 3 : 0;
        uint32_t contexts[SL_CHAIN_TABLES];
        const point likeliest = contexts_for(&w, setting->classes, contexts);
        const int mixer =
            contexts[7] >= 9
                ? 15
                : (int)(w.history % 3) +
                      3 * (!p->guide.points ? w.count < 8 : 2 + (w.streak > 3) + (w.streak > 24));
        /* Von Mises: a way's log chance goes with the cosine of its angle from the likeliest. */
        if (!decide(c, setting->model, contexts, 0, mixer, abs(likeliest.y) - likeliest.x,
                    turn != 0, cost)) {
            move = STRAIGHT;
        } else {
            move =
                decide(c, setting->model, contexts, 1, mixer, 2 * likeliest.y, turn == w.side, cost)
                    ? SAME_WAY
                    : OTHER_WAY;
        }
    }
    return 0;
}
