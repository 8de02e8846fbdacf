/* Codes an outline, loop by loop. Each may be guided by a loop of either reference, or by a curve
 * on the geodesic between the two. The encoder finds its parameters greedily, one at a time. */
#include "chain.h"

enum { COUNT, BACKGROUND, LABEL, ROW, COLUMN, PARENT, SHARE, PAST, FUTURE, FIRST, NUDGE };
enum { SHORTEST_GUIDED = 16, SHORTEST_TUNED = 64, MAX_PARENTS = 64, SIDE_BITS = 3 };
static const int PASTS[] = {6, 4, 9, 13}, FUTURES[] = {7, 4, 11, 16};

typedef struct {
    loop loops[MAX_PARENTS]; /* the first of those that are long enough */
    int count;
} parents;

/* Numbers that count from 1 name a parent, and 0 is none. */
typedef struct {
    int before, after, share, past, future, first;
} choice;

static loop loop_in(const sl_outline *outline, int number, int offset) {
    const int32_t *fields = outline->loops + 4 * number;
    return (loop){fields[0], fields[1], fields[2], fields[3], outline->steps + offset};
}

static void gather_parents(const sl_outline *outline, parents *out) {
    out->count = 0;
    for (int i = 0, offset = 0; i < outline->count && out->count < MAX_PARENTS;
         offset += outline->loops[4 * i++ + 3]) {
        if (outline->loops[4 * i + 3] >= SHORTEST_GUIDED) {
            out->loops[out->count++] = loop_in(outline, i, offset);
        }
    }
}

static int closest_parent(const loop *contour, const parents *among) {
    int best = 0;
    int smallest = contour->length / 2 + 8;
    for (int i = 0; i < among->count; i++) {
        const loop *other = among->loops + i;
        const int unlike = abs(other->length - contour->length) + abs(other->x - contour->x) / 2 +
                           abs(other->y - contour->y);
        if (unlike < smallest) {
            smallest = unlike;
            best = i + 1;
        }
    }
    return best;
}

/* The guide starts at its topmost point, as a loop does. Returns 0 if there is no memory. */
static int plan_for(choice params, const parents *ends, plan *out) {
    *out = (plan){PASTS[params.past], FUTURES[params.future], {NULL, 0}, 0};
    if (!params.before && !params.after) {
        return 1;
    }
    const loop *first = params.before ? ends[0].loops + params.before - 1 : NULL;
    const loop *last = params.after ? ends[1].loops + params.after - 1 : NULL;
    out->guide = sl_geodesic(first, last, !last ? 0 : !first ? 8 : params.share);
    for (int i = 0; out->guide.points && i < out->guide.length; i++) {
        if (out->guide.points[i].y < out->guide.points[out->first].y) {
            out->first = i;
        }
    }
    return out->guide.points != NULL;
}

static int moved_on(const plan *p, int by) {
    return ((p->first + by) % p->guide.length + p->guide.length) % p->guide.length;
}

/* How far along the guide its nearest point to the loop's start lies, once they are centred alike.
 */
static int first_for(const plan *p, const loop *contour) {
    int64_t sums[2][2] = {{0}};
    int64_t nearest = INT64_MAX;
    point at = {contour->x, contour->y};
    for (int i = 0; i < contour->length; at = plus(at, SL_MOVES[contour->steps[i++]])) {
        sums[0][0] += 16 * at.x;
        sums[0][1] += 16 * at.y;
    }
    for (int i = 0; i < p->guide.length; i++) {
        sums[1][0] += p->guide.points[i].x;
        sums[1][1] += p->guide.points[i].y;
    }
    const point wanted = {
        (int)(16 * contour->x - sums[0][0] / contour->length + sums[1][0] / p->guide.length),
        (int)(16 * contour->y - sums[0][1] / contour->length + sums[1][1] / p->guide.length)};
    int best = 0;
    for (int by = -p->guide.length / 2; by < p->guide.length / 2; by++) {
        const point gap = minus(p->guide.points[moved_on(p, by)], wanted);
        if (dot(gap, gap) + 4096 * (by != 0) < nearest) {
            nearest = dot(gap, gap) + 4096 * (by != 0);
            best = by;
        }
    }
    return best;
}

typedef struct {
    const sl_chain_setting *setting;
    const parents *ends;
    const sl_map *canvas;
    const loop *contour;
    choice best;
    int64_t cost;
} search;

static void try(search *s, choice params) {
    plan p;
    if (!plan_for(params, s->ends, &p)) {
        return;
    }
    int64_t cost = -256 * SIDE_BITS * (params.before || params.after); /* its start is cheaper */
    if (p.guide.points) {
        p.first = moved_on(&p, params.first = first_for(&p, s->contour));
        cost += 256 * SIDE_BITS * (3 * (params.first != 0) + (params.before && params.after));
    }
    code_chain(NULL, s->setting, &p, s->canvas, (point){s->contour->x, s->contour->y},
               (uint8_t *)s->contour->steps, s->contour->length, &cost);
    free(p.guide.points);
    if (cost < s->cost) {
        s->cost = cost;
        s->best = params;
    }
}

static choice chosen(const sl_chain_setting *setting, const parents *ends, const sl_map *canvas,
                     const loop *contour) {
    search s = {setting, ends, canvas, contour, {0, 0, 0, 0, 0, 0}, INT64_MAX};
    if (contour->length < SHORTEST_GUIDED) {
        return s.best;
    }
    const int before = closest_parent(contour, ends);
    const int after = closest_parent(contour, ends + 1);
    if (before || after) {
        try(&s, s.best);
    }
    if (before) {
        try(&s, (choice){before, 0, 0, 0, 0, 0});
    }
    if (after) {
        try(&s, (choice){0, after, 0, 0, 0, 0});
    }
    for (int share = 1; before && after && share < 8; share++) {
        if (abs(share - setting->share) <= (setting->effort > 1 ? 8 : 0)) {
            try(&s, (choice){before, after, share, 0, 0, 0});
        }
    }
    if (setting->effort && contour->length >= SHORTEST_TUNED && (s.best.before || s.best.after)) {
        for (int i = 1; i < 4; i++) {
            choice next = s.best;
            next.past = i;
            try(&s, next);
        }
        for (int i = 1; i < 4; i++) {
            choice next = s.best;
            next.future = i;
            try(&s, next);
        }
    }
    return s.best;
}

/* Returns whether it makes sense. */
static int code_choice(coder *c, uint32_t (*numbers)[SL_WIDTHS], const parents *ends, int usual,
                       choice *params) {
    if (ends[0].count) {
        params->before = code_number(c, numbers[PARENT], params->before);
    }
    if (ends[1].count) {
        params->after = code_number(c, numbers[PARENT], params->after);
    }
    if (params->before && params->after) {
        params->share = usual + code_signed(c, numbers[SHARE], params->share - usual);
    }
    if (params->before || params->after) {
        params->past = code_number(c, numbers[PAST], params->past);
        params->future = code_number(c, numbers[FUTURE], params->future);
        params->first = code_signed(c, numbers[FIRST], params->first);
    }
    return params->before <= ends[0].count && params->after <= ends[1].count && params->past < 4 &&
           params->future < 4 && params->share >= 0 && params->share <= 8;
}

/* The loop's first sample, from the guide's if it has one, or else from the last loop's. */
static point code_start(coder *c, uint32_t (*numbers)[SL_WIDTHS], const plan *p, point last,
                        point contour) {
    if (p->guide.points) {
        const point usual = {p->guide.points[p->first].x / 16, p->guide.points[p->first].y / 16};
        contour.x = usual.x + code_signed(c, numbers[NUDGE], contour.x - usual.x);
        contour.y = usual.y + code_signed(c, numbers[NUDGE], contour.y - usual.y);
    } else {
        contour.y = last.y + code_number(c, numbers[ROW], contour.y - last.y);
        contour.x = last.x + code_signed(c, numbers[COLUMN], contour.x - last.x);
    }
    return contour;
}

/* It is mostly a label that was used lately, or the one after the highest. */
static int code_label(coder *c, uint32_t (*numbers)[SL_WIDTHS], int *recent, int under, int label) {
    uint32_t *flags = numbers[SL_CHAIN_NUMBERS - 1] + 4 * (under == recent[3]);
    int found = -1;
    for (int i = 0; i < 4 && found < 0; i++) {
        const int usual = i == 2 ? recent[2] + 1 : recent[i];
        if (usual != under && code(c, flags + i, label == usual)) {
            found = usual;
        }
    }
    if (found < 0) {
        found = code_number(c, numbers[LABEL], label);
    }
    if (found != recent[0] && found != recent[3]) {
        recent[1] = recent[0];
        recent[0] = found;
    }
    recent[2] = sl_max(recent[2], found);
    return found;
}

/* Paints the canvas as it goes. Returns the code's length, or -1 if it is not an outline that fits.
 */
int64_t sl_code_outline(int decoding, const sl_chain_setting *setting, sl_outline *outline,
                        const sl_map *canvas, uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    uint32_t (*numbers)[SL_WIDTHS] = setting->model->numbers;
    parents ends[2];
    gather_parents(setting->before, ends);
    gather_parents(setting->after, ends + 1);
    outline->count = setting->before->count +
                     code_signed(&c, numbers[COUNT], outline->count - setting->before->count);
    outline->background = code_number(&c, numbers[BACKGROUND], outline->background);
    if (outline->count < 0 || outline->count > outline->max_loops ||
        outline->background > UINT16_MAX) {
        return -1;
    }
    sl_clear(canvas, outline->background);

    uint8_t *scratch = calloc((size_t)canvas->width + 1, (size_t)canvas->height + 1);
    int64_t allowed = scratch ? paint_allowed(canvas) : -1;
    int recent[4] = {setting->before->count ? setting->before->loops[2] : 1, 255, 0,
                     outline->background};
    int offset = 0;
    point last = {canvas->width / 2, 0};
    for (int number = 0; number < outline->count && allowed >= 0; number++) {
        loop contour =
            decoding ? (loop){.steps = outline->steps + offset} : loop_in(outline, number, offset);
        choice picked =
            decoding ? (choice){0, 0, 0, 0, 0, 0} : chosen(setting, ends, canvas, &contour);
        plan p = {0};
        if (code_choice(&c, numbers, ends, setting->share, &picked) && plan_for(picked, ends, &p)) {
            if (p.guide.points) {
                p.first = moved_on(&p, picked.first);
            }
            last = code_start(&c, numbers, &p, last, (point){contour.x, contour.y});
            contour.x = last.x;
            contour.y = last.y;
            contour.label = code_label(&c, numbers, recent, label_at(canvas, last), contour.label);
            const int fits = is_within(canvas, last) && contour.label <= UINT16_MAX;
            contour.length =
                fits ? code_chain(&c, setting, &p, canvas, last, outline->steps + offset,
                                  outline->max_steps - offset, NULL)
                     : 0;
        } else {
            contour.length = 0;
        }
        free(p.guide.points);
        allowed = contour.length ? allowed - sl_paint(canvas, &contour, scratch) : -1;
        const int32_t fields[4] = {contour.x, contour.y, contour.label, contour.length};
        memcpy(outline->loops + 4 * number, fields, sizeof fields);
        outline->length = offset += contour.length;
    }
    free(scratch);
    return allowed < 0 ? -1 : (int64_t)finish(&c);
}
