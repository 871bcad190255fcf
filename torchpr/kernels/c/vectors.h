/* Vectors of floats, in GCC's and Clang's extensions: 16 lanes with AVX-512, 8 with AVX2, else 4. */

#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif

typedef int64_t idx;
typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t flags __attribute__((vector_size(4 * LANES)));
typedef struct {
    vec re, im;
} cvec;

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (flags){__VA_ARGS__})
#endif

/* AVX2 shuffles cheaply only within groups of four lanes. So where complex numbers are split into
 * real and imaginary parts, lane l holds number ORDER[l]. REORDER does the same to reals. */
#if LANES == 16
static const int ORDER[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
#define REORDER(a) (a)
#define NEXT_NUMBER(a) SHUFFLE(a, a, 1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 13, 12, 15, 14)
#define NEXT_PAIR(a) SHUFFLE(a, a, 2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9, 14, 15, 12, 13)
#define EVENS(a, b) SHUFFLE(a, b, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30)
#define ODDS(a, b) SHUFFLE(a, b, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31)
#define ZIP_LOW(a, b) SHUFFLE(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23)
#define ZIP_HIGH(a, b) SHUFFLE(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31)
#elif LANES == 8
static const int ORDER[] = {0, 1, 4, 5, 2, 3, 6, 7};
#define REORDER(a) SHUFFLE(a, a, 0, 1, 4, 5, 2, 3, 6, 7)
#define NEXT_NUMBER(a) SHUFFLE(a, a, 1, 0, 3, 2, 5, 4, 7, 6)
#define NEXT_PAIR(a) SHUFFLE(a, a, 4, 5, 6, 7, 0, 1, 2, 3)
#define EVENS(a, b) SHUFFLE(a, b, 0, 2, 8, 10, 4, 6, 12, 14)
#define ODDS(a, b) SHUFFLE(a, b, 1, 3, 9, 11, 5, 7, 13, 15)
#define ZIP_LOW(a, b) SHUFFLE(a, b, 0, 8, 1, 9, 4, 12, 5, 13)
#define ZIP_HIGH(a, b) SHUFFLE(a, b, 2, 10, 3, 11, 6, 14, 7, 15)
#else
static const int ORDER[] = {0, 1, 2, 3};
#define REORDER(a) (a)
#define NEXT_NUMBER(a) SHUFFLE(a, a, 1, 0, 3, 2)
#define NEXT_PAIR(a) SHUFFLE(a, a, 2, 3, 0, 1)
#define EVENS(a, b) SHUFFLE(a, b, 0, 2, 4, 6)
#define ODDS(a, b) SHUFFLE(a, b, 1, 3, 5, 7)
#define ZIP_LOW(a, b) SHUFFLE(a, b, 0, 4, 1, 5)
#define ZIP_HIGH(a, b) SHUFFLE(a, b, 2, 6, 3, 7)
#endif

static const vec ZERO;

typedef struct {
    idx first, end;
} Range;

INLINE Range share_of(idx n, idx rank, idx size) {
    return (Range){n * rank / size, n * (rank + 1) / size};
}
INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE idx vectors_for(idx n) { return (n + LANES - 1) / LANES; }
INLINE vec splat(float a) { return a - ZERO; }
INLINE vec choose(flags f, vec a, vec b) { return (vec)((f & (flags)a) | (~f & (flags)b)); }
INLINE vec unless(flags f, vec a) { return (vec)(~f & (flags)a); }
INLINE vec load(const float *p) {
    vec a;
    memcpy(&a, p, sizeof a);
    return a;
}
INLINE void store(float *p, vec a) { memcpy(p, &a, sizeof a); }

INLINE float total(vec a) {
    float sum = 0;
    UNROLL
    for (int l = 0; l < LANES; l++) sum += a[l];
    return sum;
}

/* In each lane, the sum over its block of 1, 2 or 4 neighbouring numbers. */
INLINE vec block_sums(vec a, idx block) {
    if (block > 1) a += NEXT_NUMBER(a);
    return block > 2 ? a + NEXT_PAIR(a) : a;
}

/* The first n lanes alone, at the ragged end of a row. */
INLINE vec load_some(const float *p, idx n) {
    if (n >= LANES) return load(p);
    vec a = ZERO;
    for (int l = 0; l < n; l++) a[l] = p[l];
    return a;
}

INLINE void store_some(float *p, vec a, idx n) {
    if (n >= LANES) store(p, a);
    else
        for (int l = 0; l < n; l++) p[l] = a[l];
}

/* As functional.sqrt: 0 below the least normal number, and NaN stays NaN. */
INLINE vec root(vec a) {
    a = unless(a <= __FLT_MIN__, a);
#if LANES == 16
    return _mm512_sqrt_ps(a);
#elif LANES == 8
    return __builtin_ia32_sqrtps256(a);
#else
    UNROLL
    for (int l = 0; l < LANES; l++) a[l] = __builtin_sqrtf(a[l]);
    return a;
#endif
}

/* A constant of a call: `value`, unless there is `data` with one for each item, `step` apart. */
typedef struct {
    const float *data;
    idx step, is_complex;
    double value;
} Number;

INLINE cvec number(Number n, idx item) {
    if (!n.data) return (cvec){splat(n.value), ZERO};
    const float *p = n.data + item * n.step;
    return (cvec){splat(p[0]), n.is_complex ? splat(p[1]) : ZERO};
}

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec sub(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec scale(vec s, cvec a) { return (cvec){s * a.re, s * a.im}; }
INLINE vec dot(cvec a, cvec b) { return a.re * b.re + a.im * b.im; }

INLINE cvec times(cvec a, cvec b) {
    return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* conj(a)·b */
INLINE cvec conj_times(cvec a, cvec b) { return (cvec){dot(a, b), a.re * b.im - a.im * b.re}; }

/* From and to PyTorch's pairs of real and imaginary parts. */
INLINE cvec load_pairs(const float *p) {
    vec a = load(p), b = load(p + LANES);
    return (cvec){EVENS(a, b), ODDS(a, b)};
}

INLINE void add_to_pairs(float *p, cvec a, int overwrite) {
    vec low = ZIP_LOW(a.re, a.im), high = ZIP_HIGH(a.re, a.im);
    store(p, overwrite ? low : load(p) + low);
    store(p + LANES, overwrite ? high : load(p + LANES) + high);
}

/* A ragged vector, pixel by pixel: from column c on, through `columns` if there are any. */
static cvec pick(const float *row, const idx *columns, idx c, idx width) {
    float pairs[2 * LANES] = {0};
    for (idx l = 0; l < least(LANES, width - c); l++)
        memcpy(pairs + 2 * l, row + 2 * (columns ? columns[c + l] : c + l), 2 * sizeof(float));
    return load_pairs(pairs);
}

static void put(float *row, const idx *columns, idx c, idx width, cvec a, int overwrite) {
    float pairs[2 * LANES];
    add_to_pairs(pairs, a, 1);
    for (idx l = 0; l < least(LANES, width - c); l++) {
        float *p = row + 2 * (columns ? columns[c + l] : c + l);
        for (int k = 0; k < 2; k++) p[k] = (overwrite ? 0 : p[k]) + pairs[2 * l + k];
    }
}

/* Exchange lane j of a[i] with lane i of a[j]. */
INLINE void transpose(vec a[LANES]) {
#if LANES == 16
    UNROLL
    for (int round = 0; round < 4; round++) { /* each rotates the bits of (i, j) by one */
        vec b[LANES];
        UNROLL
        for (int i = 0; i < 8; i++)
            b[i] = EVENS(a[2 * i], a[2 * i + 1]), b[i + 8] = ODDS(a[2 * i], a[2 * i + 1]);
        UNROLL
        for (int i = 0; i < LANES; i++) a[i] = b[i];
    }
#else
    UNROLL
    for (int i = 0; i < LANES; i += 4) {
        vec p = EVENS(a[i], a[i + 1]), q = EVENS(a[i + 2], a[i + 3]);
        vec r = ODDS(a[i], a[i + 1]), s = ODDS(a[i + 2], a[i + 3]);
        a[i] = EVENS(p, q), a[i + 1] = EVENS(r, s), a[i + 2] = ODDS(p, q), a[i + 3] = ODDS(r, s);
    }
#endif
#if LANES == 8
    UNROLL
    for (int i = 0; i < 4; i++) {
        vec p = a[i], q = a[i + 4];
        a[i] = SHUFFLE(p, q, 0, 1, 2, 3, 8, 9, 10, 11);
        a[i + 4] = SHUFFLE(p, q, 4, 5, 6, 7, 12, 13, 14, 15);
    }
#endif
}
