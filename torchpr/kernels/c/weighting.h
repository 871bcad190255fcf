/* What happens at the detector. weighting.py and plain.py hold the same formulas in PyTorch. */

enum { GIVEN, INTENSITIES, ROOTS };             /* what the weight is a function of */
enum { PREDICTED, MEASURED, FLOOR, LOW, HIGH }; /* the constants of a Weighting */
enum { MISFIT = FLOOR + 1, SUMS };              /* sums: three constants' gradients, the misfit */

/* A run of pixels. Results take the places of the inputs. */
typedef struct {
    cvec *field;      /* v of each mode, then q of each mode; they become w·v, or r and w·v */
    idx layer, count; /* the step from one of those to the next, and their length */
    vec *b;           /* becomes the intensity, or with a tangent the gradient of b */
    vec *valid;       /* or null */
    vec *background;  /* or null; becomes its gradient */
    vec sums[SUMS];
    /* With binning: the rows that add up, the step between them, and likewise the lanes. Each lane
     * of b then holds the value of its block. Without, `rows` is 0. */
    idx rows, pitch, lanes;
} Pixels;

INLINE void weigh_as(int kind, int tangent, int extras, idx modes, idx rows, idx lanes,
                     const vec *constants, float norm, Pixels *run) {
    const vec p = constants[PREDICTED], q = constants[MEASURED];
    const vec c = constants[FLOOR], low = constants[LOW], high = constants[HIGH];
    const vec norm2 = splat(norm * norm), one = splat(1), huge = splat(__builtin_inff());
    const int clamped = low[0] > -huge[0] || high[0] < huge[0];
    const idx layer = run->layer, count = run->count, pitch = run->pitch;
    vec *const bs = run->b, *const valid = run->valid,
               *const background = extras ? run->background : 0;
    cvec *const field = run->field;
    vec sums[SUMS] = {ZERO};
    for (idx i = 0; i < count; i++) {
        cvec *v = field + i, *u = v + modes * layer;
        vec a = dot(*v, *v), t = tangent ? dot(*v, *u) : ZERO, b = bs[i];
        for (idx m = 0; m < modes; m++)
            for (idx r = !m; r < rows; r++) {
                const idx k = m * layer + r * pitch;
                a += dot(v[k], v[k]);
                if (tangent) t += dot(v[k], u[k]);
            }
        a = norm2 * block_sums(a, lanes), t = norm2 * block_sums(t, lanes);
        if (background) a += background[i];

        vec w = b, by_a = ZERO, by_b = one; /* the weight and its derivatives */
        vec A = kind == ROOTS ? root(a) : a, B = kind == ROOTS ? root(b) : b;
        if (valid) t *= valid[i];
        if (kind != GIVEN) {
            vec bottom = p * A + q * B + c;
            flags vanishes = bottom <= 0x1p-63f;
            vec slope = tangent ? unless(vanishes, one / bottom) : ZERO;
            w = tangent ? (A - B) * slope : unless(vanishes, (A - B) / bottom);
            if (clamped) {
                slope = unless((w < low) | (w > high), slope);
                w = choose(w < low, low, choose(w > high, high, w));
            }
            if (tangent) {
                vec by_c = -w * slope;
                by_a = slope + p * by_c, by_b = q * by_c - slope, by_c *= t;
                sums[PREDICTED] += by_c * A, sums[MEASURED] += by_c * B, sums[FLOOR] += by_c;
                if (kind == ROOTS) {
                    by_a /= choose(A > 0, A + A, huge);
                    by_b /= choose(B > 0, B + B, huge);
                }
            }
        }
        if (valid) w *= valid[i];

        if (tangent) {
            bs[i] = by_b * t;
        } else if (extras) {
            vec miss = kind == ROOTS ? A - B : root(a) - root(b);
            sums[MISFIT] += valid ? valid[i] * miss * miss : miss * miss;
            bs[i] = a;
        }
        if (background) background[i] = tangent ? by_a * t : w;
        w *= norm2; /* one factor for the transform just made, and one for the way back */
        for (idx m = 0; m < modes; m++)
            for (idx r = 0; r < rows; r++) {
                const idx k = m * layer + r * pitch;
                const cvec there = v[k], weighted = scale(w, there);
                if (tangent) v[k] = add(scale(w, u[k]), scale(2 * norm2 * by_a * t, there));
                *(tangent ? u + k : v + k) = weighted;
            }
    }
    memcpy(run->sums, sums, sizeof sums);
}

/* The usual cases get loops of their own. `extras` asks for the misfit and the intensity. */
static void weigh(int kind, int tangent, int extras, idx modes, const vec *constants, float norm,
                  Pixels *run) {
    const idx rows = run->rows ? run->rows : 1, lanes = run->rows ? run->lanes : 1;
    const int usual = modes * rows * lanes == 1 && !run->background;
    extras |= run->background != 0;
#define KIND(k)                                                                                    \
    case k:                                                                                        \
        if (usual && tangent) weigh_as(k, 1, 0, 1, 1, 1, constants, norm, run);                    \
        else if (tangent) weigh_as(k, 1, 1, modes, rows, lanes, constants, norm, run);             \
        else if (extras) weigh_as(k, 0, 1, modes, rows, lanes, constants, norm, run);              \
        else if (usual) weigh_as(k, 0, 0, 1, 1, 1, constants, norm, run);                          \
        else weigh_as(k, 0, 0, modes, rows, lanes, constants, norm, run);                          \
        break;
    switch (kind) {
        KIND(GIVEN)
        KIND(INTENSITIES)
        KIND(ROOTS)
    }
}
