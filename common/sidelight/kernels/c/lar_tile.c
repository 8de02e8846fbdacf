/* Codes one tile of one level of a LAR pyramid, given the level above. The encoder and the decoder
 * are the same code. docs/lar.md says what is coded, and in which order. */
#include "lar_details.h"

#ifdef SL_LAR_FAST
#define JOINED(stem, set) stem##_##set
#define IN_SET(stem, set) JOINED(stem, set)
#define NAMED(stem) IN_SET(stem, SL_LAR_FAST)
#else
#define NAMED(stem) stem##_plain
#endif

#define MARGIN 2 /* parents on each side that a block looks at */
#define SPLIT_RATE_SHIFT 5

typedef struct {
    sl_lar_tile tile;
    quantiser quantisers[4];
    i32x4 *parents; /* with a margin */
    trace *traces;  /* with a margin of one */
    int *places;    /* the columns of the blocks that the layer has in the row at hand */
    part (*row)[4]; /* and those blocks */
    ptrdiff_t parent_stride, trace_stride;
    _Alignas(64) sl_lar_model model; /* a store across two cache lines is slow to read back */
    symbol_counts counts_by_context[SL_LAR_CONTEXTS];
} work;

SL_INLINE const i32x4 *parent_at(const work *w, int y, int x) {
    return w->parents + (y + MARGIN) * w->parent_stride + x + MARGIN;
}

SL_INLINE trace *trace_at(const work *w, int y, int x) {
    return w->traces + (y + 1) * w->trace_stride + (x + 1) * w->tile.components;
}

SL_INLINE i32x4 *block_at(const work *w, int y, int x) {
    return (i32x4 *)w->tile.samples + 4 * (size_t)y * w->tile.columns + 2 * x;
}

/* Past the tile's edges, errors are taken to be like the nearest that is known. */
static void spill(const work *w, int c, int y, int x) {
    const int last = w->tile.columns - 1;
    const uint64_t errors = trace_at(w, y, x)[c].errors;
    for (int to = x; y == 0 && to <= sl_min(x + 2, last + 1); to++) {
        trace_at(w, -1, to)[c].errors = errors;
    }
    if (x == 0) {
        trace_at(w, y, -1)[c].errors = trace_at(w, y + 1, -1)[c].errors = errors;
    }
    if (x == last) {
        trace_at(w, y, x + 1)[c].errors = errors;
    }
}

/* Here lanes go from being components to being details, or measures of shape. */
SL_INLINE void open_block(const int decoding, const work *w, int y, int x, part parts[4]) {
    i32x4 prediction[4];
    i32x4 shape[8];
    i32x4 details[4] = {{0}};
    read_parents(parent_at(w, y, x), w->parent_stride, prediction, shape);
    transpose(prediction);
    transpose(shape);
    transpose(shape + 4);
    if (!decoding) {
        split_block(block_at(w, y, x), block_at(w, y, x) + 2 * w->tile.columns, details);
    }
    transpose(details);
    for (int c = 0; c < 4; c++) {
        const int shift = w->quantisers[c].shift;
        const i16x8 form = narrowed(as_features(shape[c], shift), as_features(shape[4 + c], shift));
        parts[c] =
            (part){prediction[c], c < w->tile.components ? details[c] : (i32x4){0}, form, {0}};
    }
}

SL_INLINE void close_block(const work *w, int y, int x, const part parts[4]) {
    i32x4 details[4] = {parts[0].details, parts[1].details, parts[2].details, parts[3].details};
    transpose(details);
    join_block(*parent_at(w, y, x), details, block_at(w, y, x),
               block_at(w, y, x) + 2 * w->tile.columns);
}

/* Each component runs one block behind the one before. Those of a turn then do not wait for one
 * another, and the processor works on them at once. */
SL_INLINE void code_row(const int decoding, work *w, coder *out, int y, int count) {
    const int components = w->tile.components;
    const int fitting = decoding ? 0 : w->tile.fitting;
    const int last_column = w->tile.columns - 1;
    const int *places = w->places;
    const ptrdiff_t down = w->trace_stride;
    trace *const traces = trace_at(w, y, 0);
    part(*const row)[4] = w->row;
    for (int turn = 0; turn < count + components - 1; turn++) {
        const int first = sl_max(turn - count + 1, 0);
        const int end = sl_min(turn + 1, components);
        forecast made[4];
        i32x4 details[4];
        for (int c = first; c < end; c++) {
            predict(made + c, &w->model, c, &row[turn - c][c],
                    traces + places[turn - c] * components + c, components, down,
                    w->quantisers[c].shift, w->quantisers[c].unit);
        }
        for (int c = first; c < end; c++) {
            details[c] = code_details(decoding, out, w->counts_by_context, w->quantisers + c,
                                      made[c].expected, made[c].spreads, row[turn - c][c].details);
        }
        for (int c = first; c < end; c++) {
            part *current = &row[turn - c][c];
            const int x = places[turn - c];
            const int shift = w->quantisers[c].shift;
            const i32x4 error =
                as_features(16 * details[c] - made[c].expected, shift) & THREE_LANES;
            const i32x4 size = greater(error, -error);
            i32x4 misses = as_features(16 * details[c] - current->prediction, shift);
            /* A detail that was quantised to nothing is only a prediction. Passed on whole from
             * block to block, predictions can build up into stripes. */
            if (w->quantisers[c].steps[MEANS_APART] > 1) {
                misses -= misses / 2 & (details[c] == (made[c].expected + 8) >> 4);
            }
            leave_trace(traces + x * components + c, components, down, misses, size);
            if (y == 0 || x == 0 || x == last_column) {
                spill(w, c, y, x);
            }
            if (c < 2) { /* alpha has nothing to learn from the colours */
                current[1].earlier =
                    side_by_side(((u64x2)narrowed(error, error))[0], ((u64x2)current->earlier)[0]);
            }
            if (fitting) {
                learn_value(&w->model, c, made + c,
                            as_features(16 * current->details - made[c].expected, shift), fitting);
            } else {
                learn_value(&w->model, c, made + c, error, VALUE_RATE_SHIFT);
            }
            if ((turn + y) % 2 == 0) {
                learn_spread(&w->model, c, made + c, size, fitting ? fitting : SPREAD_RATE_SHIFT);
            }
            current->details = details[c];
        }
    }
}

/* A block whose layer is missing has the details that its parents suggest. */
static void predict_block(const work *w, int y, int x) {
    i32x4 *upper = block_at(w, y, x);
    i32x4 prediction[4];
    i32x4 shape[8];
    read_parents(parent_at(w, y, x), w->parent_stride, prediction, shape);
    for (int d = 0; d < DETAILS; d++) {
        prediction[d] = (prediction[d] + 8) >> 4 & ((i32x4){0, 1, 2, 3} < w->tile.components);
    }
    join_block(*parent_at(w, y, x), prediction, upper, upper + 2 * w->tile.columns);
}

/* A node of the quadtree covers 2x2 blocks. It can be split only if the node above it is. */
SL_INLINE void code_partition(const int decoding, work *w, coder *out) {
    const sl_lar_tile *tile = &w->tile;
    const int rows = (tile->rows + 1) / 2;
    const int columns = (tile->columns + 1) / 2;
    for (int y = 0; y < rows; y++) {
        for (int x = 0; x < columns; x++) {
            uint8_t *split = tile->split + y * columns + x;
            if (!tile->split_above[y / 2 * ((columns + 1) / 2) + x / 2]) {
                *split = 0;
                continue;
            }
            const i32x4 *p = parent_at(w, 2 * y, 2 * x);
            const i32x4 *q = p + w->parent_stride;
            const int32_t contrast = abs(p[0][0] - q[1][0]) + abs(p[1][0] - q[0][0]);
            uint16_t *odds = w->model.split[sl_min(6 * contrast / tile->threshold, 11)];
            odds += (x && split[-1]) + (y && split[-columns]);
            *split = (uint8_t)code_flag(decoding, out, odds, *split,
                                        tile->fitting ? 8 : SPLIT_RATE_SHIFT);
        }
    }
}

/* The flat layer holds the quadtree and the blocks that it splits; the texture, the others. */
SL_INLINE void code_layer(const int decoding, work *w, sl_lar_layer *layer, int is_flat) {
    w->model = *layer->model;
    for (int i = 0; i < SL_LAR_CONTEXTS; i++) {
        memcpy(w->counts_by_context[i].counts, w->model.counts[i], sizeof w->model.counts[i]);
        recount(w->counts_by_context + i);
    }
    coder out = open_coder(decoding, layer->bytes, layer->size);
    if (is_flat) {
        code_partition(decoding, w, &out);
    }
    for (int y = 0; y < w->tile.rows; y++) {
        const uint8_t *split = w->tile.split + y / 2 * ((w->tile.columns + 1) / 2);
        int count = 0;
        for (int x = 0; x < w->tile.columns; x++) {
            w->places[count] = x;
            count += split[x >> 1] == is_flat;
        }
        for (int i = 0; i < count; i++) {
            open_block(decoding, w, y, w->places[i], w->row[i]);
        }
        code_row(decoding, w, &out, y, count);
        for (int i = 0; i < count; i++) {
            close_block(w, y, w->places[i], w->row[i]);
        }
    }
    if (decoding) {
        return;
    }
    layer->size = close_coder(&out);
    if (!w->tile.fitting) {
        return;
    }
    for (int i = 0; i < SL_LAR_CONTEXTS; i++) {
        memcpy(w->model.counts[i], w->counts_by_context[i].counts, sizeof w->model.counts[i]);
    }
    *layer->model = w->model;
}

SL_INLINE int code_tile(const int decoding, const sl_lar_tile *tile, sl_lar_layer *layers,
                        int count) {
    const int rows = tile->rows;
    const int columns = tile->columns;
    work w = {.tile = *tile,
              .parent_stride = columns + 2 * MARGIN,
              .trace_stride = (columns + 2) * tile->components};
    w.parents = malloc(sizeof(i32x4) * (size_t)((rows + 2 * MARGIN) * w.parent_stride));
    w.traces = calloc((size_t)((rows + 2) * w.trace_stride), sizeof(trace));
    w.places = malloc(sizeof *w.places * (size_t)columns);
    w.row = malloc(sizeof *w.row * (size_t)columns);
    const int has_room = w.parents && w.traces && w.places && w.row;
    if (has_room) {
        i32x4 *to = w.parents;
        for (int y = -MARGIN; y < rows + MARGIN; y++) {
            const i32x4 *row =
                (const i32x4 *)tile->parents + (size_t)sl_clamp(y, 0, rows - 1) * columns;
            for (int x = -MARGIN; x < columns + MARGIN; x++) {
                *to++ = bounded(row[sl_clamp(x, 0, columns - 1)], SL_LAR_LIMIT);
            }
        }
        for (int c = 0; c < tile->components; c++) {
            w.quantisers[c] = quantiser_of(tile->steps[c], tile->shifts[c], tile->bit_worth);
        }
        for (int y = 0; count < 2 && y < rows; y++) {
            for (int x = 0; x < columns; x++) {
                predict_block(&w, y, x);
            }
        }
#pragma GCC unroll 1
        for (int i = 0; i < count; i++) {
            code_layer(decoding, &w, layers + i, i == 0);
        }
    }
    free(w.parents);
    free(w.traces);
    free(w.places);
    free(w.row);
    return has_room;
}

int NAMED(sl_lar_encode)(const sl_lar_tile *tile, sl_lar_layer *layers) {
    return code_tile(0, tile, layers, 2);
}

int NAMED(sl_lar_decode)(const sl_lar_tile *tile, sl_lar_layer *layers, int count) {
    return code_tile(1, tile, layers, count);
}
