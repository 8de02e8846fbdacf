/* What Python may call. cffi parses this file, so it holds declarations only.
 *
 * A block is 8x8 luma samples and the 4x4 of each chroma plane under them. As a tile it has 12 rows
 * of 8: luma, then U and V side by side. A band is one of the 96 places in a transformed tile.
 * Blocks are numbered in raster order. No kernel checks its arguments: `native.py` does. */

#define SL_BANDS 96
#define SL_MARGIN 24
#define SL_PATHS 8
#define SL_SAMPLED_BLOCKS 160
#define SL_MODE_CONTEXTS 512
#define SL_HAAR_FARTHEST 512 /* half samples */
#define SL_WIDTHS 24         /* contexts for a number of any size */
#define SL_GENERATION 96     /* symbols that are coded together, at most */

/* The noise model's net. Its outputs are rounded up to a multiple of four. */
#define SL_DIRECTIONS 5
#define SL_INPUTS 9
#define SL_FIRST 32
#define SL_SECOND 24
#define SL_OUTPUTS 16

enum sl_mode { SL_MEAN, SL_BEFORE, SL_AFTER, SL_CODED };

typedef struct {
    uint8_t *plane[3];
    ptrdiff_t stride[3];
    int rows, columns; /* in blocks */
} sl_picture;

/* Orthonormal transforms times 8192, one basis function to a row. */
typedef struct {
    int16_t luma[8][8];
    int16_t chroma[8][8]; /* two 4-point transforms on the diagonal */
} sl_basis;

/* A luma plane at the four half-sample phases, each with SL_MARGIN samples all round. */
typedef struct {
    const uint8_t *phases;
    int rows, columns;
    int scale; /* this picture is read at (block + vector * scale / 256) */
} sl_reference;

typedef struct {
    int outer, inner; /* weights of the 16x16 window's error, and of the block's own */
    int smoothness;   /* cost of each quarter sample between neighbouring vectors */
    int passes;
} sl_search;

typedef struct {
    float first[SL_FIRST * SL_INPUTS];
    float second[SL_SECOND * SL_FIRST], second_bias[SL_SECOND];
    float last[SL_OUTPUTS * SL_SECOND], last_bias[SL_OUTPUTS];
} sl_net;

typedef struct {
    int count;
    float levels[SL_SAMPLED_BLOCKS]; /* mean luma of each block, centred on mid-grey */
    float quiet, median, moving;
} sl_frame_statistics;

typedef struct {
    float gain, shift, error_left;
} sl_light;

void sl_haar_match(const sl_picture *target, const sl_picture *source, int price, int16_t *vectors);
void sl_haar_return(const sl_picture *source, const int16_t *vectors, uint8_t *taken,
                    const sl_picture *out);
void sl_haar_shift(const sl_picture *source, const int16_t *vectors, const sl_picture *out);

/* Masks and depth. A map is (height, width) labels, or depths. */

#define SL_CHAIN_TABLES 12
#define SL_CHAIN_SLOTS 4096
#define SL_CHAIN_INPUTS 15
#define SL_CHAIN_MIXERS 32
#define SL_CHAIN_HISTORIES 6561 /* of eight steps */
#define SL_CHAIN_NUMBERS 12

typedef struct {
    uint16_t *samples;
    int width, height;
} sl_map;

/* Closed loops along the cracks between samples, each painted over those before it. */
typedef struct {
    int32_t
        *loops; /* (count, 4): x and y of its first sample, its label, and how many steps it has */
    uint8_t *steps; /* all the loops', in a row: 0 to 3 for right, down, left, up */
    int count, length, max_loops, max_steps, background;
} sl_outline;

/* All that the chain coder learns. Python holds it as 32-bit words. */
typedef struct {
    uint32_t counts[SL_CHAIN_TABLES][SL_CHAIN_SLOTS], numbers[SL_CHAIN_NUMBERS][SL_WIDTHS];
    int32_t weights[SL_CHAIN_MIXERS][SL_CHAIN_INPUTS];
} sl_chain_model;

typedef struct {
    sl_chain_model *model;
    const uint8_t *classes;           /* the class of each history */
    const sl_outline *before, *after; /* either may have no loops */
    int share;                        /* of the way from one to the other, in eighths */
    int effort;
} sl_chain_setting;

int sl_trace(const sl_map *map, const sl_map *canvas, sl_outline *outline);
int64_t sl_code_outline(int decoding, const sl_chain_setting *setting, sl_outline *outline,
                        const sl_map *canvas, uint8_t *bytes, size_t size);
int64_t sl_code_raster(int decoding, const sl_map *map, int top, const uint16_t *ranges,
                       uint8_t *bytes, size_t size);
void sl_patches(const sl_map *map, int side, int jump, int32_t *patches);
void sl_object_wavelet(int inverse, const sl_map *objects, int levels, int32_t *values);
size_t sl_code_object_bands(int decoding, const sl_map *objects, int levels, int32_t *values,
                            uint8_t *bytes, size_t size);

/* LAR stills. A pixel is always four int32 samples, one for each component, within SL_LAR_LIMIT. */

#define SL_LAR_LIMIT 2097152
#define SL_LAR_SYMBOLS 16
#define SL_LAR_CONTEXTS 44
#define SL_LAR_FEATURES 32
#define SL_LAR_COUNT 64 /* what one symbol adds to its count */

enum sl_lar_colour { SL_LAR_PLAIN, SL_LAR_GREEN, SL_LAR_OPPONENT, SL_LAR_BT601, SL_LAR_BT709 };

typedef struct {
    int channels,
        max_value; /* a channel is a byte if its greatest value fits one, and otherwise two */
    int colour;
    int fraction; /* bits that a colour's samples have beyond a pixel's; alpha's have none */
    int slack;    /* colours are rounded to multiples of twice this, plus one */
} sl_lar_pixels;

/* What the coder of a substream knows when it starts. */
typedef struct {
    int16_t value[4][3][SL_LAR_FEATURES],
        spread[4][3][SL_LAR_FEATURES]; /* by component and detail */
    uint16_t split[12][3];
    uint32_t counts[SL_LAR_CONTEXTS][SL_LAR_SYMBOLS];
} sl_lar_model;

typedef struct {
    int rows, columns; /* of parents; each has a block of 2x2 pixels under it */
    int components;    /* the first so many are coded, and the others copy their parents */
    const int32_t *parents;
    int32_t *samples;           /* the encoder leaves here what the decoder will see */
    const uint8_t *split_above; /* a flag for each 4x4 parents */
    uint8_t *split;             /* a flag for each 2x2 parents */
    int32_t steps[4], shifts[4], threshold;
    float bit_worth; /* the squared error, in steps, that the encoder accepts to save a bit */
    int fitting; /* if set, learn at this rate shift from the exact details, and update the models
                  */
} sl_lar_tile;

typedef struct {
    sl_lar_model *model;
    uint8_t *bytes;
    size_t size;
} sl_lar_layer;

/* The kernels that have a version for each instruction set. */
typedef struct {
    const char *name;
    void (*compare)(const sl_picture *, const sl_picture *, const sl_picture *, uint32_t *);
    void (*transform)(int16_t *, size_t, const sl_basis *);
    void (*quantise)(int16_t *, size_t, const uint16_t *, const uint16_t *, uint16_t *);
    void (*pack)(const uint16_t *, size_t, int, uint32_t *);
    void (*polar)(uint64_t *, int);
    void (*combine)(uint8_t *, const uint8_t *, size_t, const uint8_t *, int, size_t);
    void (*network)(const sl_net *, const float *, const float *, const float *, const float *,
                    size_t, size_t, float *);
    void (*likelihoods)(const float *, size_t, size_t, const int32_t *, const float *, float,
                        float *, float *, float *);
    void (*mean_within)(const float *, size_t, const float *, const float *, float *);
    int (*list_decode)(const float *, const uint8_t *, int, uint8_t *, float *);
    /* The layers are the flat and the texture. These two return 0 if there is no memory. */
    int (*lar_encode)(const sl_lar_tile *, sl_lar_layer *);
    int (*lar_decode)(const sl_lar_tile *, sl_lar_layer *, int);
} sl_kernels;

/* Plain C at 0, then each faster set that this processor runs, then NULL. */
const sl_kernels *sl_kernel_set(int index);

void sl_gather(const sl_picture *picture, const int32_t *blocks, size_t count, int16_t *tiles);
void sl_compose(const uint8_t *modes, const sl_picture *before, const sl_picture *after,
                const sl_picture *out);
void sl_scale_luma(const sl_picture *picture, int scale, int bias, const sl_picture *out);
void sl_choose_modes(const sl_kernels *kernels, const sl_picture *picture, const sl_picture *before,
                     const sl_picture *after, const sl_basis *basis, int32_t floor, int32_t limit,
                     uint8_t *modes);

void sl_measure_frame(const sl_picture *picture, const int32_t *blocks, int count, float threshold,
                      uint8_t *previous, sl_frame_statistics *found);
sl_light sl_fit_light(const sl_frame_statistics *picture, const sl_frame_statistics *reference);

void sl_interleave(const uint32_t *packed, int depth, const int32_t *blocks, size_t count,
                   const int32_t *first_row, int order, uint64_t *word);
void sl_places(int order, int32_t *places);
void sl_pick(const uint64_t *word, int order, const uint16_t *places, size_t count, uint8_t *bits);

size_t sl_code_modes(int decoding, uint32_t *contexts, uint8_t *modes, const int32_t *parents,
                     int frames, int rows, int columns, uint8_t *bytes, size_t size);
size_t sl_code_flags(int decoding, uint8_t *flags, size_t count, uint8_t *bytes, size_t size);
size_t sl_code_weights(int decoding, uint8_t *weights, int frames, int rows, int columns,
                       uint8_t *bytes, size_t size);
size_t sl_code_indices(int decoding, int32_t *indices, size_t count, const int32_t *bands,
                       const int32_t *classes, uint8_t *bytes, size_t size);

void sl_mix(const sl_kernels *kernels, const uint8_t *factors, int outputs, const uint8_t *rows,
            int count, size_t size, uint8_t *out);
int sl_absorb(const sl_kernels *kernels, uint8_t *rows, int count, size_t size, uint8_t *row);

void sl_search_coarse(const uint8_t *target, const uint8_t *source, const uint8_t *active, int rows,
                      int columns, int reach, int16_t *vectors);
void sl_search_fine(const sl_reference *a, const sl_reference *b, const uint8_t *active,
                    const int16_t *hints, int hint_count, const sl_search *search, int16_t *vectors,
                    int32_t *errors);
void sl_weighted_median(const sl_reference *a, const sl_reference *b, const uint8_t *active,
                        const int16_t *vectors, int16_t *smoothed);
void sl_compensate(const sl_reference *luma, const sl_picture *picture, const uint8_t *active,
                   const int16_t *vectors, const int32_t *blocks, size_t count, float *tiles);
void sl_refine_dense(const uint8_t *before, const uint8_t *after, int rows, int columns,
                     float position, const int32_t *blocks, size_t count, float *flow);

void sl_lar_from_pixels(const sl_lar_pixels *form, const void *pixels, int32_t *samples,
                        size_t count);
void sl_lar_to_pixels(const sl_lar_pixels *form, const int32_t *samples, void *pixels,
                      size_t count);
void sl_lar_halve(const int32_t *samples, int rows, int columns, int32_t *parents);
