/* The noise model's net, run for every coefficient: two rectified layers and a linear one.
 * `decoder/noise_model.py` says what goes in; `tools/fitting/training.py` holds the same sums in
 * NumPy. */
#include "lanes.h"

enum { WIDE = 3, TALL = 4 }; /* vectors and units worked on at once: twelve sums in registers */
typedef f8 unit[WIDE];

/* sums += weights times `in`, for a multiple of TALL outputs. */
static inline void accumulate(const float *weights, unit *in, int inputs, unit *sums, int outputs,
                              float floor) {
    for (int first = 0; first < outputs; first += TALL) {
        f8 sum[TALL][WIDE];
        for (int k = 0; k < TALL; k++) {
            for (int v = 0; v < WIDE; v++) {
                sum[k][v] = sums[first + k][v];
            }
        }
#pragma GCC unroll 1
        for (int i = 0; i < inputs; i++) {
            for (int k = 0; k < TALL; k++) {
                for (int v = 0; v < WIDE; v++) {
                    sum[k][v] += weights[(first + k) * inputs + i] * in[i][v];
                }
            }
        }
        for (int k = 0; k < TALL; k++) {
            for (int v = 0; v < WIDE; v++) {
                sums[first + k][v] = maximum(sum[k][v], all(floor));
            }
        }
    }
}

static inline void load_unit(unit to, const float *from, size_t left) {
    for (size_t v = 0; v < WIDE; v++) {
        to[v] = 8 * v < left ? load(from + 8 * v, left - 8 * v) : all(0);
    }
}

/* `features` is (SL_INPUTS, bands, count), the directions first. `by_band` (bands, SL_FIRST) and
 * `by_block` (SL_FIRST, count) are what the other inputs add to the first layer. */
void VERSION(sl_network)(const sl_net *net, const float *prediction, const float *features,
                         const float *by_band, const float *by_block, size_t bands, size_t count,
                         float *mixtures) {
    const size_t size = bands * count;
    for (size_t n = 0; n < count; n += 8 * WIDE) {
        const size_t left = count - n;
        unit of_block[SL_FIRST];
        for (size_t k = 0; k < SL_FIRST; k++) {
            load_unit(of_block[k], by_block + k * count + n, left);
        }
        for (size_t band = 0, at = n; band < bands; band++, at += count) {
            unit raw[SL_INPUTS], in[SL_INPUTS], first[SL_FIRST], second[SL_SECOND], out[SL_OUTPUTS];
            for (size_t i = 0; i < SL_INPUTS; i++) {
                load_unit(raw[i], features + i * size + at, left);
                if (band + 1 < bands) {
                    __builtin_prefetch(features + i * size + at + count + 8);
                }
                for (int v = 0; v < WIDE; v++) {
                    in[i][v] = logarithm(magnitude(raw[i][v]) + 0.03f) + 2;
                }
            }
            for (int v = 0; v < WIDE; v++) {
                for (int k = 0; k < SL_FIRST; k++) {
                    first[k][v] = of_block[k][v] + by_band[band * SL_FIRST + k];
                }
                for (int k = 0; k < SL_SECOND; k++) {
                    second[k][v] = all(net->second_bias[k]);
                }
                for (int k = 0; k < SL_OUTPUTS; k++) {
                    out[k][v] = all(net->last_bias[k]);
                }
            }
            accumulate(net->first, in, SL_INPUTS, first, SL_FIRST, 0);
            accumulate(net->second, first, SL_FIRST, second, SL_SECOND, 0);
            accumulate(net->last, second, SL_SECOND, out, SL_OUTPUTS, -1e30f);

            for (size_t v = 0; v < WIDE && 8 * v < left; v++) {
                float *to = mixtures + at + 8 * v;
                const size_t room = left - 8 * v;
                const f8 e = decay(-magnitude(out[0][v]));
                const f8 bias = 0.4999f * (1 - e) / (1 + e);
                store(to, room, 0.5f + choose(out[0][v] < 0, -bias, bias));
                for (size_t part = 0; part < 2; part++) {
                    f8 mean = load(prediction + at + 8 * v, room);
                    for (size_t d = 0; d < SL_DIRECTIONS; d++) {
                        mean += out[3 + part * SL_DIRECTIONS + d][v] * raw[d][v];
                    }
                    store(to + (1 + part) * size, room, mean);
                    const f8 log_scale = minimum(maximum(out[1 + part][v], all(-5)), all(6));
                    store(to + (3 + part) * size, room, 403.42879f * decay(log_scale - 6));
                }
            }
        }
    }
}
