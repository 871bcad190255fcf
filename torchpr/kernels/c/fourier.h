/* FFTs of one signal in each lane, in place and unscaled, so that no butterfly needs a shuffle.
 *
 * Forward is by decimation in frequency and leaves the digits reversed. The inverse is by
 * decimation in time and expects them so. Nothing in between cares about the order. */

#define MAX_STAGES 16
#define MAX_RADIX 13
#define L1_VECTORS 256 /* complex vectors that stay in the first cache beside other data */

/* The plan for one axis, made in axes.py. The planes and rows of a volume make one such axis. */
typedef struct {
    idx size, stages;
    idx radix[MAX_STAGES];
    idx span[MAX_STAGES + 1];          /* the length of the transforms that a stage begins */
    const float *twiddles[MAX_STAGES]; /* radix − 1 pairs for each butterfly; none in the last */
    idx pixels;                        /* of the caller's spectra: the frames, or else the filter */
    const int32_t *pixel, *slot;       /* their pixel at each slot, or −1; and the reverse */
    const int32_t *lit, *seen;         /* in space, the mask's and the frame's pixel, or −1 */
} Axis;

/* a − ib and a + ib */
INLINE cvec sub_i(cvec a, cvec b) { return (cvec){a.re + b.im, a.im - b.re}; }
INLINE cvec add_i(cvec a, cvec b) { return (cvec){a.re - b.im, a.im + b.re}; }
INLINE cvec by(float s, cvec a) { return scale(splat(s), a); }

/* cos and sin of 2πk/p for k = 1 … (p − 1)/2, for each odd prime p. */
static const float ROOTS_OF_ONE[MAX_RADIX + 1][MAX_RADIX / 2][2] = {
    [3] = {{-0.500000000f, 0.866025404f}},
    [5] = {{0.309016994f, 0.951056516f}, {-0.809016994f, 0.587785252f}},
    [7] = {{0.623489802f, 0.781831482f}, {-0.222520934f, 0.974927912f},
           {-0.900968868f, 0.433883739f}},
    [11] = {{0.841253533f, 0.540640817f}, {0.415415013f, 0.909631995f},
            {-0.142314838f, 0.989821442f}, {-0.654860734f, 0.755749574f},
            {-0.959492974f, 0.281732557f}},
    [13] = {{0.885456026f, 0.464723172f}, {0.568064747f, 0.822983866f},
            {0.120536680f, 0.992708874f}, {-0.354604887f, 0.935016243f},
            {-0.748510748f, 0.663122658f}, {-0.970941817f, 0.239315664f}},
};

/* Entries k and p − k share their cosines, and their sines but for the sign. */
INLINE void odd_dft(int p, cvec *a) {
    cvec s[MAX_RADIX / 2], d[MAX_RADIX / 2], first = a[0];
    UNROLL
    for (int j = 0; j < p / 2; j++) {
        s[j] = add(a[j + 1], a[p - 1 - j]), d[j] = sub(a[j + 1], a[p - 1 - j]);
        a[0] = add(a[0], s[j]);
    }
    UNROLL
    for (int k = 1; k <= p / 2; k++) {
        cvec even = first, odd = first;
        UNROLL
        for (int j = 0; j < p / 2; j++) {
            const int n = k * (j + 1) % p, mirrored = n > p / 2;
            const float *root = ROOTS_OF_ONE[p][(mirrored ? p - n : n) - 1];
            const cvec term = by(mirrored ? -root[1] : root[1], d[j]);
            even = add(even, by(root[0], s[j])), odd = j ? add(odd, term) : term;
        }
        a[k] = sub_i(even, odd), a[p - k] = add_i(even, odd);
    }
}

INLINE void dft(int radix, cvec *a) {
    if (radix == 2) {
        cvec d = sub(a[0], a[1]);
        a[0] = add(a[0], a[1]), a[1] = d;
    } else if (radix == 4) {
        cvec s = add(a[0], a[2]), d = sub(a[0], a[2]), t = add(a[1], a[3]), e = sub(a[1], a[3]);
        a[0] = add(s, t), a[1] = sub_i(d, e), a[2] = sub(s, t), a[3] = add_i(d, e);
    } else if (radix % 2) {
        odd_dft(radix, a);
    } else {
        const float h = 0.7071067812f;
        cvec s0 = add(a[0], a[4]), d0 = sub(a[0], a[4]), s2 = add(a[2], a[6]), d2 = sub(a[2], a[6]);
        cvec e0 = add(s0, s2), e1 = sub_i(d0, d2), e2 = sub(s0, s2), e3 = add_i(d0, d2);
        cvec s1 = add(a[1], a[5]), d1 = sub(a[1], a[5]), s3 = add(a[3], a[7]), d3 = sub(a[3], a[7]);
        cvec o0 = add(s1, s3), o1 = sub_i(d1, d3), o2 = sub(s1, s3), o3 = add_i(d1, d3);
        o1 = by(h, sub_i(o1, o1)), o3 = by(h, add_i(o3, o3));
        a[0] = add(e0, o0), a[4] = sub(e0, o0), a[2] = sub_i(e2, o2), a[6] = add_i(e2, o2);
        a[1] = add(e1, o1), a[5] = sub(e1, o1), a[3] = sub(e3, o3), a[7] = add(e3, o3);
    }
}

/* Butterflies in two nested loops. Each loop has a count and a step through data and twiddles. */
typedef struct {
    idx count, step, twiddle_step;
} Loop;

INLINE void butterflies(int radix, int inverse, int twiddled, cvec *data, idx leg,
                        const float *twiddles, Loop outer, Loop inner) {
    for (idx i = 0; i < outer.count; i++) {
        cvec *p = data + i * outer.step;
        const float *t = twiddled ? twiddles + i * outer.twiddle_step : 0;
        for (idx j = 0; j < inner.count; j++, p += inner.step) {
            cvec a[MAX_RADIX];
            UNROLL
            for (int k = 0; k < radix; k++) {
                a[k] = (cvec){p[k * leg].re, p[k * leg].im};
                if (twiddled && inverse && k)
                    a[k] = conj_times((cvec){splat(t[2 * k - 2]), splat(t[2 * k - 1])}, a[k]);
            }
            dft(radix, a);
            UNROLL
            for (int k = 0; k < radix; k++) {
                cvec b = a[inverse && k ? radix - k : k];
                if (twiddled && !inverse && k)
                    b = times((cvec){splat(t[2 * k - 2]), splat(t[2 * k - 1])}, b);
                p[k * leg].re = b.re, p[k * leg].im = b.im;
            }
            if (twiddled) t += inner.twiddle_step;
        }
    }
}

static void stage(const Axis *axis, idx s, int inverse, cvec *data, idx leg, idx first, Loop outer,
                  Loop inner) {
    const float *t = axis->twiddles[s];
    if (t) t += first * 2 * (axis->radix[s] - 1);
#define RADIX(r)                                                                                   \
    case r:                                                                                        \
        if (t && inverse) butterflies(r, 1, 1, data, leg, t, outer, inner);                        \
        else if (t) butterflies(r, 0, 1, data, leg, t, outer, inner);                              \
        else if (inverse) butterflies(r, 1, 0, data, leg, t, outer, inner);                        \
        else butterflies(r, 0, 0, data, leg, t, outer, inner);                                     \
        break;
    switch (axis->radix[s]) {
        RADIX(2)
        RADIX(3)
        RADIX(4)
        RADIX(5)
        RADIX(7)
        RADIX(8)
        RADIX(11)
        RADIX(13)
    }
}

/* Stage s down the columns of rows `pitch` apart: `count` butterflies, from number `first`. */
static void column_stage(const Axis *axis, idx s, int inverse, cvec *rows, idx pitch, idx width,
                         idx first, idx count) {
    Loop down = {count, pitch, 2 * (axis->radix[s] - 1)}, across = {width, 1, 0};
    stage(axis, s, inverse, rows + first * pitch, axis->span[s + 1] * pitch, first, down, across);
}

/* Stages s and later of n consecutive vectors, depth first until they fit in the cache. */
static void transform(const Axis *axis, idx s, int inverse, cvec *strip, idx n) {
    if (s == axis->stages) return;
    idx span = axis->span[s], leg = axis->span[s + 1], piece = leg >= L1_VECTORS / 4 ? leg : n;
    Loop blocks = {n / span, span, 0}, within = {leg, 1, 2 * (axis->radix[s] - 1)};
    if (leg == 1) within = blocks, blocks = (Loop){1, 0, 0};
    if (!inverse) stage(axis, s, 0, strip, leg, 0, blocks, within);
    for (idx i = 0; i < n; i += piece) transform(axis, s + 1, inverse, strip + i, piece);
    if (inverse) stage(axis, s, 1, strip, leg, 0, blocks, within);
}
