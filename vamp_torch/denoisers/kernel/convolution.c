// The U-Nets' convolutions with int16 products, for x86-64. It is built for AVX2, and again for AVX-512.
//
// The output is cut into tiles. Each tile's input is rounded to int16 on a scale of its own, multiplied by
// the weights with exact int32 sums, and turned back into float32. So nothing clips, and no tile depends on
// another, on the batch or on the thread that takes it. A 3 x 3 layer is Winograd's F(4x4, 3x3) (Lavin and
// Gray 2016), which takes 36 products for 16 pixels instead of 144.
//
// library.py mirrors the public structures, and weights.py lays out the weights.

#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>

#include "vectors.h"

#define UNROLLED _Pragma("GCC unroll 18")

enum {
    GROUP = 16,               // channels that are rounded together. The weights are padded to whole groups
    VECTORS = GROUP / LANES,  // in a group
    MOST_TILES = 18,          // tiles that share one pass over the weights
    POINTS = 36,              // of a transformed tile
};

// ---- The interface

typedef struct {  // Channels are adjacent. Strides count floats, and are negative in a turned image.
    float *data;
    int64_t items, rows, columns, channels;
    int64_t item_stride, row_stride, column_stride;
} Image;

typedef enum { THREE_BY_THREE, ONE_BY_ONE, HALVING, DOUBLING, KINDS } Kind;

typedef struct {
    int64_t kind, inputs, outputs;
    float largest_input;    // the integer up to which an input cannot overflow the sums
    const float *balance;   // [inputs], by which they are multiplied before rounding
    const int16_t *values;  // [outputs / GROUP][products][depth / 2][GROUP][2]
    const float *units;     // [outputs / GROUP][products][GROUP], which turn sums into floats
    const float *bias;      // [outputs]
} Weights;

typedef struct {
    Image input, recalled;     // the channels of `recalled` follow those of `input`. It may have none
    Image output, remembered;  // likewise, and `remembered` goes through tanh
    float leak;                // the slope of `output` below zero
    bool adds;                 // whether to add to `output` instead, with no activation
} Call;

// OpenMP's GOMP_parallel. The caller passes torch's, since a second pool would fight with its idle threads.
typedef void (*Parallel)(void (*work)(void *), void *job, unsigned threads, unsigned flags);

typedef enum { DONE, WRONG_SIZES, OUT_OF_MEMORY } Status;

// ---- Tiles

typedef struct {
    int input_side, input_step, padding, output_side;  // of a tile, in pixels
    int products;                                      // of matrices, for each tile
} Geometry;

static const Geometry GEOMETRIES[KINDS] = {
    [THREE_BY_THREE] = {6, 4, 1, 4, POINTS},
    [ONE_BY_ONE] = {1, 1, 0, 1, 1},
    [HALVING] = {2, 2, 0, 1, 1},
    [DOUBLING] = {1, 1, 0, 2, 4},
};

typedef struct {
    const Call *call;
    const Weights *weights;
    int64_t padded_inputs;
    int64_t tiles_down, tiles_across, tiles, tiles_at_once;
    atomic_llong next_tile;
} Job;

typedef struct {
    int64_t item, row, column;  // counted in tiles
    float *output;              // its first pixel
    bool is_whole;              // or else it passes the output's edge
    float unit;                 // the value of 1 in its rounded input
} Tile;

typedef struct {
    float *data;
    int64_t row_stride, column_stride;
} Window;

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t parts(int64_t count, int64_t size) { return (count + size - 1) / size; }

INLINE float *pixel(const Image *image, int64_t item, int64_t row, int64_t column) {
    return image->data + item * image->item_stride + row * image->row_stride + column * image->column_stride;
}

INLINE float *within(Window window, int row, int column) {
    return window.data + row * window.row_stride + column * window.column_stride;
}

// Tiles are numbered along each row, then down each item, and on through the batch.
INLINE void locate_tiles(const Job *job, int side, int64_t first, int count, Tile *tiles) {
    const Image *output = &job->call->output;
    int64_t line = first / job->tiles_across, column = first % job->tiles_across;
    int64_t item = line / job->tiles_down, row = line % job->tiles_down;
    for (int index = 0; index < count; index++) {
        bool is_whole = (row + 1) * side <= output->rows && (column + 1) * side <= output->columns;
        tiles[index] = (Tile){item, row, column, pixel(output, item, row * side, column * side), is_whole, 0};
        if (++column == job->tiles_across) column = 0, row++;
        if (row == job->tiles_down) row = 0, item++;
    }
}

// ---- From features to integers

// A tile's input where it lies, or else copied to `patch`, with zeros past the edges and the last channel.
INLINE Window input_window(const Job *job, Geometry geometry, Tile tile, float *patch) {
    const Image *input = &job->call->input, *recalled = &job->call->recalled;
    int side = geometry.input_side;
    int64_t top = tile.row * geometry.input_step - geometry.padding;
    int64_t left = tile.column * geometry.input_step - geometry.padding;
    bool is_inside = top >= 0 && left >= 0 && top + side <= input->rows && left + side <= input->columns;
    if (is_inside && input->channels == job->padded_inputs)
        return (Window){pixel(input, tile.item, top, left), input->row_stride, input->column_stride};

    Window window = {patch, side * job->padded_inputs, job->padded_inputs};
    if (!is_inside) memset(patch, 0, side * window.row_stride * sizeof(float));
    for (int64_t row = top < 0 ? 0 : top; row < least(top + side, input->rows); row++)
        for (int64_t column = left < 0 ? 0 : left; column < least(left + side, input->columns); column++) {
            float *target = within(window, row - top, column - left);
            memcpy(target, pixel(input, tile.item, row, column), input->channels * sizeof(float));
            if (recalled->channels)
                memcpy(target + input->channels, pixel(recalled, tile.item, row, column),
                       recalled->channels * sizeof(float));
        }
    return window;
}

// The step of rounding that just fits the window's largest value.
INLINE float unit_of(const Job *job, Window window, int side) {
    Vector peak = splat(1e-30f);  // whose step still has a reciprocal
    for (int64_t channel = 0; channel < job->padded_inputs; channel += LANES) {
        Vector peaks = splat(0);
        UNROLLED for (int row = 0; row < side; row++)
            UNROLLED for (int column = 0; column < side; column++)
                peaks = larger(peaks, magnitude(load(within(window, row, column) + channel)));
        peak = larger(peak, peaks * load(job->weights->balance + channel));
    }
    return largest_lane(peak) / job->weights->largest_input;
}

// Rounded inputs are [pixels][inputs / GROUP][MOST_TILES][GROUP], so that the products read them in order.
INLINE void store_rounded(int16_t *rounded, int64_t position, const Vector values[VECTORS]) {
    _mm256_store_si256((__m256i *)(rounded + position * MOST_TILES), rounded_group(values));
}

INLINE void round_pixels(const Job *job, Window window, int side, float unit, int16_t *rounded) {
    int64_t inputs = job->padded_inputs;
    float scale = 1 / unit;
    for (int64_t channel = 0; channel < inputs; channel += GROUP) {
        Vector scales[VECTORS], values[VECTORS];
        UNROLLED for (int part = 0; part < VECTORS; part++)
            scales[part] = load(job->weights->balance + channel + part * LANES) * scale;
        UNROLLED for (int index = 0; index < side * side; index++) {
            const float *source = within(window, index / side, index % side) + channel;
            UNROLLED for (int part = 0; part < VECTORS; part++)
                values[part] = scales[part] * load(source + part * LANES);
            store_rounded(rounded, index * inputs + channel, values);
        }
    }
}

// Winograd's B^T, along one axis.
INLINE void transform_input(const Vector d[6], Vector result[6]) {
    Vector even_1 = d[4] - 4 * d[2], odd_1 = d[3] - 4 * d[1];
    Vector even_2 = d[4] - d[2], odd_2 = d[3] - d[1];
    result[0] = even_2 + 4 * (d[0] - d[2]);
    result[1] = even_1 + odd_1;
    result[2] = even_1 - odd_1;
    result[3] = even_2 + 2 * odd_2;
    result[4] = even_2 - 2 * odd_2;
    result[5] = d[5] - d[3] - 4 * odd_2;
}

// The most that each row of B^T can amplify.
static const float GAINS[6] = {10, 10, 10, 6, 6, 10};

INLINE void round_transformed(const Job *job, Window window, float unit, int16_t *rounded) {
    int64_t inputs = job->padded_inputs;
    float scale = 1 / unit;
    for (int64_t channel = 0; channel < inputs; channel += GROUP) {
        Vector across[VECTORS][6][6], scales[VECTORS];
        for (int row = 0; row < 6; row++)
            UNROLLED for (int part = 0; part < VECTORS; part++) {
                Vector line[6];
                UNROLLED for (int column = 0; column < 6; column++)
                    line[column] = load(within(window, row, column) + channel + part * LANES);
                transform_input(line, across[part][row]);
            }
        UNROLLED for (int part = 0; part < VECTORS; part++)
            scales[part] = load(job->weights->balance + channel + part * LANES) * scale;
        UNROLLED for (int column = 0; column < 6; column++) {
            Vector points[VECTORS][6];
            UNROLLED for (int part = 0; part < VECTORS; part++) {
                Vector line[6];
                UNROLLED for (int row = 0; row < 6; row++) line[row] = across[part][row][column];
                transform_input(line, points[part]);
            }
            UNROLLED for (int row = 0; row < 6; row++) {
                float fit = 1 / (GAINS[row] * GAINS[column]);
                Vector values[VECTORS];
                UNROLLED for (int part = 0; part < VECTORS; part++)
                    values[part] = points[part][row] * (scales[part] * fit);
                store_rounded(rounded, (6 * row + column) * inputs + channel, values);
            }
        }
    }
}

// ---- The products

typedef struct {
    Integers parts[VECTORS];
} Sums;  // of a group of outputs

// For a strip of tiles, `depth` rounded inputs times the weights of a group of outputs.
INLINE void multiply(const int16_t *rounded, const int16_t *weights, int64_t depth, Sums *sums,
                     int products) {
    Integers totals[STRIP][VECTORS] = {0};
    const int16_t *end = rounded + depth * MOST_TILES;
    for (; rounded < end; rounded += GROUP * MOST_TILES, weights += GROUP * GROUP)
        UNROLLED for (int index = 0; index < GROUP; index += 2) {
            Integers pairs[VECTORS];
            UNROLLED for (int part = 0; part < VECTORS; part++)
                pairs[part] = (Integers)load(weights + index * GROUP + 2 * part * LANES);
            UNROLLED for (int tile = 0; tile < STRIP; tile++)
                UNROLLED for (int part = 0; part < VECTORS; part++)
                    totals[tile][part] =
                        add_products(totals[tile][part], rounded + tile * GROUP + index, pairs[part]);
        }
    UNROLLED for (int tile = 0; tile < STRIP; tile++)
        UNROLLED for (int part = 0; part < VECTORS; part++)
            sums[tile * products].parts[part] = totals[tile][part];
}

// ---- From sums to features

typedef enum { LEAK, ADD, TANH } Ending;

// Lambert's continued fraction, which is within 1e-4 of tanh.
INLINE Vector tanh_of(Vector x) {
    x = WIDE(min_ps)(splat(4.97f), WIDE(max_ps)(splat(-4.97f), x));  // keeps a NaN
    Vector square = x * x;
    return x * (135135 + square * (17325 + square * (378 + square))) /
           (135135 + square * (62370 + square * (3150 + square * 28)));
}

INLINE Vector finished(Vector value, Vector before, Ending ending, float leak) {
    if (ending == LEAK) return WIDE(max_ps)(value, value * leak);
    return ending == ADD ? value + before : tanh_of(value);
}

// Winograd's A^T, along one axis.
INLINE void transform_output(const Vector m[6], Vector result[4]) {
    Vector even_1 = m[1] + m[2], odd_1 = m[1] - m[2];
    Vector even_2 = m[3] + m[4], odd_2 = m[3] - m[4];
    result[0] = m[0] + even_1 + even_2;
    result[1] = odd_1 + 2 * odd_2;
    result[2] = even_1 + 4 * even_2;
    result[3] = odd_1 + 8 * odd_2 + m[5];
}

INLINE Vector as_floats(const Sums *sums, const float *units, int product, int part) {
    return WIDE(cvtepi32_ps)((Bits)sums[product].parts[part]) *
           load(units + product * GROUP + part * LANES);
}

// One vector of channels for each pixel of a tile.
INLINE void output_pixels(const Weights *weights, int products, const Sums *sums, float unit, int64_t group,
                          int part, Vector pixels[16]) {
    const float *units = weights->units + group * products * GROUP;
    Vector bias = load(weights->bias + group * GROUP + part * LANES);
    if (products != POINTS) {
        UNROLLED for (int index = 0; index < products; index++)
            pixels[index] = as_floats(sums, units, index, part) * unit + bias;
        return;
    }
    Vector line[6], across[6][4], down[4];
    UNROLLED for (int row = 0; row < 6; row++) {
        UNROLLED for (int column = 0; column < 6; column++)
            line[column] = as_floats(sums, units, 6 * row + column, part);
        transform_output(line, across[row]);
    }
    UNROLLED for (int column = 0; column < 4; column++) {
        UNROLLED for (int row = 0; row < 6; row++) line[row] = across[row][column];
        transform_output(line, down);
        UNROLLED for (int row = 0; row < 4; row++) pixels[4 * row + column] = down[row] * unit + bias;
    }
}

// For a tile that passes the image's edge, or a vector that passes either end of its channels.
static void write_part(const Image *image, Tile tile, int side, int64_t channel, const Vector *pixels,
                       Ending ending, float leak) {
    int64_t top = tile.row * side, left = tile.column * side;
    int first = -least(channel, 0), end = least(LANES, image->channels - channel);
    for (int row = 0; row < least(side, image->rows - top); row++)
        for (int column = 0; column < least(side, image->columns - left); column++) {
            float *target = pixel(image, tile.item, top + row, left + column) + (channel + first);
            Vector before = ending == ADD ? load_lanes(target, first, end) : splat(0);
            store_lanes(target, first, end, finished(pixels[row * side + column], before, ending, leak));
        }
}

INLINE void write_whole(const Image *image, float *corner, int side, const Vector *pixels, Ending ending,
                        float leak) {
    Window window = {corner, image->row_stride, image->column_stride};
    UNROLLED for (int row = 0; row < side; row++)
        UNROLLED for (int column = 0; column < side; column++) {
            float *target = within(window, row, column);
            store(target, finished(pixels[row * side + column], load(target), ending, leak));
        }
}

INLINE void write_tile(const Job *job, Geometry geometry, const Tile *tile, int64_t group, const Sums *sums) {
    const Call *call = job->call;
    int side = geometry.output_side;
    UNROLLED for (int part = 0; part < VECTORS; part++) {
        Vector pixels[16];
        output_pixels(job->weights, geometry.products, sums, tile->unit, group, part, pixels);
        int64_t channel = group * GROUP + part * LANES, beyond = channel - call->output.channels;
        if (tile->is_whole && beyond + LANES <= 0) {
            float *corner = tile->output + channel;
            if (call->adds) write_whole(&call->output, corner, side, pixels, ADD, 0);
            else write_whole(&call->output, corner, side, pixels, LEAK, call->leak);
        } else if (tile->is_whole && beyond >= 0 && beyond + LANES <= call->remembered.channels) {
            float *corner = pixel(&call->remembered, tile->item, tile->row * side, tile->column * side);
            write_whole(&call->remembered, corner + beyond, side, pixels, TANH, 0);
        } else {
            if (beyond < 0)
                write_part(&call->output, *tile, side, channel, pixels, call->adds ? ADD : LEAK, call->leak);
            if (call->remembered.channels && beyond + LANES > 0 && beyond < call->remembered.channels)
                write_part(&call->remembered, *tile, side, beyond, pixels, TANH, 0);
        }
    }
}

// ---- A layer

typedef struct {
    float *patch;      // [pixels][inputs]
    int16_t *rounded;  // as store_rounded lays them out
    Sums *sums;        // [MOST_TILES][products]
} Scratch;

// The output's cache lines arrive while the products are summed, one pixel of each tile at a time.
INLINE void prefetch(const Image *output, int side, const Tile *tiles, int count, int64_t group, int index) {
    if (index >= side * side) return;
    int64_t offset = index / side * output->row_stride + index % side * output->column_stride + group * GROUP;
    for (int tile = 0; tile < count; tile++)  // in integers, since it may pass the end, which is harmless
        __builtin_prefetch((void *)((uintptr_t)tiles[tile].output + offset * sizeof(float)));
}

INLINE void convolve_tiles(const Job *job, Kind kind, int64_t first, int count, Scratch scratch) {
    Geometry geometry = GEOMETRIES[kind];
    int side = geometry.input_side, products = geometry.products;
    int64_t depth = job->padded_inputs * (kind == THREE_BY_THREE ? 1 : side * side);

    Tile tiles[MOST_TILES];
    locate_tiles(job, geometry.output_side, first, count, tiles);
    for (int index = 0; index < count; index++) {
        Window window = input_window(job, geometry, tiles[index], scratch.patch);
        int16_t *rounded = scratch.rounded + index * GROUP;
        float unit = tiles[index].unit = unit_of(job, window, side);
        if (kind == THREE_BY_THREE) round_transformed(job, window, unit, rounded);
        else round_pixels(job, window, side, unit, rounded);
    }
    for (int64_t group = 0; group < parts(job->weights->outputs, GROUP); group++) {
        for (int product = 0; product < products; product++) {
            const int16_t *weights = job->weights->values + (group * products + product) * depth * GROUP;
            int64_t point = kind == THREE_BY_THREE ? product : 0;
            const int16_t *rounded = scratch.rounded + point * depth * MOST_TILES;
            prefetch(&job->call->output, geometry.output_side, tiles, count, group, product);
            // The last strip may take in tiles past `count`, whose sums are not used.
            for (int index = 0; index < count; index += STRIP)
                multiply(rounded + index * GROUP, weights, depth, scratch.sums + index * products + product,
                         products);
        }
        for (int index = 0; index < count; index++)
            write_tile(job, geometry, &tiles[index], group, scratch.sums + index * products);
    }
}

// What each thread does. One that gets no memory leaves the tiles to the others.
static void take_tiles(void *argument) {
    Job *job = argument;
    Geometry geometry = GEOMETRIES[job->weights->kind];
    size_t values = geometry.input_side * geometry.input_side * job->padded_inputs;
    Scratch scratch = {
        aligned_alloc(64, values * sizeof(float)),
        aligned_alloc(64, MOST_TILES * values * sizeof(int16_t)),
        aligned_alloc(64, MOST_TILES * geometry.products * sizeof(Sums)),
    };
    if (scratch.patch && scratch.rounded && scratch.sums) {
        memset(scratch.patch, 0, values * sizeof(float));
        for (int64_t first; (first = atomic_fetch_add(&job->next_tile, job->tiles_at_once)) < job->tiles;) {
            int count = least(job->tiles_at_once, job->tiles - first);
            // A constant gives each kind its own unrolled code.
            switch (job->weights->kind) {
                case THREE_BY_THREE: convolve_tiles(job, THREE_BY_THREE, first, count, scratch); break;
                case ONE_BY_ONE: convolve_tiles(job, ONE_BY_ONE, first, count, scratch); break;
                case HALVING: convolve_tiles(job, HALVING, first, count, scratch); break;
                case DOUBLING: convolve_tiles(job, DOUBLING, first, count, scratch); break;
            }
        }
    }
    free(scratch.patch);
    free(scratch.rounded);
    free(scratch.sums);
}

static bool is_empty_or_like(const Image *extra, const Image *image) {
    return extra->channels == 0 || (extra->channels > 0 && extra->items == image->items &&
                                    extra->rows == image->rows && extra->columns == image->columns);
}

static bool sizes_agree(const Call *call, const Weights *weights) {
    if (weights->kind < 0 || weights->kind >= KINDS) return false;
    const Image *input = &call->input, *output = &call->output;
    int step = GEOMETRIES[weights->kind].input_step, side = GEOMETRIES[weights->kind].output_side;
    return input->items >= 0 && input->rows >= 0 && input->columns >= 0 && input->channels > 0 &&
           output->items == input->items && output->channels > 0 &&
           output->rows == input->rows * side / step && output->columns == input->columns * side / step &&
           is_empty_or_like(&call->recalled, input) && is_empty_or_like(&call->remembered, output) &&
           weights->inputs == input->channels + call->recalled.channels &&
           weights->outputs == output->channels + call->remembered.channels;
}

Status convolve(const Call *call, const Weights *weights, Parallel parallel, int threads) {
    if (!sizes_agree(call, weights) || threads < 1) return WRONG_SIZES;
    int side = GEOMETRIES[weights->kind].output_side;
    Job job = {
        .call = call,
        .weights = weights,
        .padded_inputs = parts(weights->inputs, GROUP) * GROUP,
        .tiles_down = parts(call->output.rows, side),
        .tiles_across = parts(call->output.columns, side),
    };
    job.tiles = call->output.items * job.tiles_down * job.tiles_across;
    job.tiles_at_once = least(MOST_TILES, STRIP * parts(job.tiles, (int64_t)STRIP * threads));
    if (parallel && threads > 1) parallel(take_tiles, &job, threads, 0);
    else take_tiles(&job);
    return job.next_tile < job.tiles ? OUT_OF_MEMORY : DONE;
}

// Whether the library that is built for AVX-512 can run here too.
bool has_vnni(void) { return __builtin_cpu_supports("avx512vnni"); }

enum { CHECKS = 8 };

// Fletcher's checksum in eight lanes, by which weights are known again without keeping a copy of them.
void checksum(const uint32_t *words, int64_t count, uint64_t result[2 * CHECKS]) {
    uint64_t sums[CHECKS] = {0}, sums_of_sums[CHECKS] = {0};
    int64_t index = 0;
    for (; index + CHECKS <= count; index += CHECKS)
        for (int lane = 0; lane < CHECKS; lane++) sums_of_sums[lane] += sums[lane] += words[index + lane];
    for (; index < count; index++) sums[index % CHECKS] += words[index];
    memcpy(result, sums, sizeof sums);
    memcpy(result + CHECKS, sums_of_sums, sizeof sums_of_sums);
}
