// All that differs between AVX2 and AVX-512 with VNNI. Both read the same weights, and round alike.

#include <immintrin.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#ifdef __AVX512VNNI__
enum {
    LANES = 16,  // channels in a vector
    STRIP = 18,  // tiles whose sums stay in registers
};
#define WIDE(name) _mm512_##name
typedef __m512i Bits;
#else
enum { LANES = 8, STRIP = 6 };
#define WIDE(name) _mm256_##name
typedef __m256i Bits;
#endif

typedef float Vector __attribute__((vector_size(4 * LANES)));
typedef int32_t Integers __attribute__((vector_size(4 * LANES)));

INLINE Vector splat(float value) { return WIDE(set1_ps)(value); }
INLINE Vector load(const void *source) { return WIDE(loadu_ps)(source); }
INLINE void store(float *target, Vector value) { WIDE(storeu_ps)(target, value); }
INLINE Vector magnitude(Vector value) { return (Vector)((Integers)value & INT32_MAX); }

// Magnitudes are ordered as their bits are. Compared so, a NaN is the largest and is not lost.
INLINE Vector larger(Vector a, Vector b) { return (Vector)WIDE(max_epu32)((Bits)a, (Bits)b); }

#ifdef __AVX512VNNI__

INLINE float largest_lane(Vector magnitudes) {
    return ((Vector)_mm512_set1_epi32(_mm512_reduce_max_epu32((Bits)magnitudes)))[0];
}

// Lanes `first` to `end`. The memory of the others is not touched, and need not exist.
INLINE Vector load_lanes(const float *source, int first, int end) {
    return _mm512_maskz_loadu_ps((1 << end) - (1 << first), (void *)((uintptr_t)source - 4 * first));
}

INLINE void store_lanes(float *target, int first, int end, Vector value) {
    _mm512_mask_storeu_ps((void *)((uintptr_t)target - 4 * first), (1 << end) - (1 << first), value);
}

// A group of channels as int16, in the order of AVX2's rounding.
INLINE __m256i rounded_group(const Vector values[1]) {
    const __v32hi order = {0, 2, 4, 6, 16, 18, 20, 22, 8, 10, 12, 14, 24, 26, 28, 30};
    return _mm512_castsi512_si256(_mm512_permutexvar_epi16((Bits)order, _mm512_cvtps_epi32(values[0])));
}

// `sums` plus a pair of int16 inputs times each lane's pair of weights.
INLINE Integers add_products(Integers sums, const int16_t *pair, Integers weights) {
    __asm__("vpdpwssd %2%{1to16%}, %1, %0" : "+v"(sums) : "v"(weights), "m"(*(const int16_t(*)[2])pair));
    return sums;
}

#else

INLINE float largest_lane(Vector magnitudes) {
    Vector peak = larger(magnitudes, _mm256_permute2f128_ps(magnitudes, magnitudes, 1));
    peak = larger(peak, _mm256_permute_ps(peak, _MM_SHUFFLE(1, 0, 3, 2)));
    return larger(peak, _mm256_permute_ps(peak, _MM_SHUFFLE(2, 3, 0, 1)))[0];
}

INLINE Vector load_lanes(const float *source, int first, int end) {
    float lanes[LANES] = {0};
    memcpy(lanes + first, source, (end - first) * sizeof(float));
    return load(lanes);
}

INLINE void store_lanes(float *target, int first, int end, Vector value) {
    memcpy(target, (float *)&value + first, (end - first) * sizeof(float));
}

// The instruction interleaves its operands in fours, and the weights are stored in that order too.
INLINE __m256i rounded_group(const Vector values[2]) {
    return _mm256_packs_epi32(_mm256_cvtps_epi32(values[0]), _mm256_cvtps_epi32(values[1]));
}

// Written out, because compilers regroup the sums of intrinsics, and then run out of registers.
INLINE Integers add_products(Integers sums, const int16_t *pair, Integers weights) {
    int32_t both;
    memcpy(&both, pair, sizeof both);
    Integers products;
    __asm__("vpmaddwd %2, %3, %1\n vpaddd %1, %0, %0"
            : "+x"(sums), "=&x"(products)
            : "x"(_mm256_set1_epi32(both)), "x"(weights));
    return sums;
}

#endif
