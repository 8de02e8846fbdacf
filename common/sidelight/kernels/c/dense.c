/* One vector for each sample, by Cafforio and Rocca's recursion under the Nagel-Enkelmann
 * constraint, as Cagnazzo adapts it to frame interpolation. */
#include "kernels.h"

#define LAMBDA 2000.f /* how much a correction costs */
#define GAMMA 20.f    /* how much better standing still must fit to be preferred */
#define SIGMA 50.f    /* gradients under this are not taken for edges */

typedef struct {
    const uint8_t *before, *after;
    int width, height;
    float position;
} pair;

static float sample(const pair *p, const uint8_t *plane, float x, float y) {
    x = x > 0 ? (x < (float)p->width - 1.01f ? x : (float)p->width - 1.01f) : 0;
    y = y > 0 ? (y < (float)p->height - 1.01f ? y : (float)p->height - 1.01f) : 0;
    const uint8_t *at = plane + (size_t)y * p->width + (size_t)x;
    const float fx = x - (float)(int)x;
    const float fy = y - (float)(int)y;
    const float top = at[0] + fx * (float)(at[1] - at[0]);
    return top + fy * (at[p->width] + fx * (float)(at[p->width + 1] - at[p->width]) - top);
}

/* The two pictures along vector v through (x, y), weighted and summed. */
static float along(const pair *p, float x, float y, const float *v, float of_before,
                   float of_after) {
    const float back = p->position;
    const float on = p->position - 1;
    return of_before * sample(p, p->before, x + back * v[0], y + back * v[1]) +
           of_after * sample(p, p->after, x + on * v[0], y + on * v[1]);
}

/* `flow` is (count, 64, 2), in samples from `after` to `before`; it starts as each block's vector.
 * The frame in question lies `position` of the way from `before` to `after`. */
void sl_refine_dense(const uint8_t *before, const uint8_t *after, int rows, int columns,
                     float position, const int32_t *blocks, size_t count, float *flow) {
    const pair p = {before, after, 8 * columns, 8 * rows, position};
    const float still[2] = {0, 0};
    const float t = position;
    for (size_t n = 0; n < count; n++) {
        const float block[2] = {flow[0], flow[1]};
        for (int i = 0; i < 64; i++, flow += 2) {
            const float x = (float)(blocks[n] % columns * 8 + i % 8);
            const float y = (float)(blocks[n] / columns * 8 + i / 8);
            const float *left = i % 8 ? flow - 2 : block;
            const float *up = i / 8 ? flow - 16 : block;
            const float carried[2] = {(left[0] + up[0]) / 2, (left[1] + up[1]) / 2};

            const float *const choices[3] = {carried, block, still};
            const float *v = carried;
            float error = 0;
            float lowest = __builtin_inff();
            for (int k = 0; k < 3; k++) {
                const float e = along(&p, x, y, choices[k], 1, -1);
                const float cost = __builtin_fabsf(e) + (k == 2 ? GAMMA : 0);
                if (cost < lowest) {
                    lowest = cost;
                    error = e;
                    v = choices[k];
                }
            }
            const float gx =
                along(&p, x + .5f, y, v, t, 1 - t) - along(&p, x - .5f, y, v, t, 1 - t);
            const float gy =
                along(&p, x, y + .5f, v, t, 1 - t) - along(&p, x, y - .5f, v, t, 1 - t);
            /* The gradient is an eigenvector of the constraint's matrix, which leaves a scalar. */
            const float energy = gx * gx + gy * gy;
            const float freedom = 2 + energy / (SIGMA * SIGMA);
            const float step = -error * freedom / (LAMBDA + energy * freedom);
            flow[0] = v[0] + step * gx;
            flow[1] = v[1] + step * gy;
        }
    }
}
