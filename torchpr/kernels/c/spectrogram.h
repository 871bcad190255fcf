/* The fused pass for the one-sided spectrogram of a real signal. framing.py holds its twin.
 *
 * A strip holds one frame in each lane. Its n real samples are read as n/2 complex ones, whose
 * transform is then untangled into the n/2 + 1 bins. A thread takes a chunk of frames at a time.
 * Chunks overlap only their neighbours, so all the even ones are added to the signal first, and then
 * the odd ones: the result is the same for any number of threads. */

/* A tensor of (items, bins, frames), with its steps in floats. A step of 0 broadcasts. */
typedef struct {
    float *data;
    idx item, bin, frame;
} Picture;

/* The arguments of a call, in the order in which native_frames.py packs them. */
typedef struct {
    const Axis *axis;   /* of half the size of a frame */
    const float *roots; /* cos and sin of −2πk/size, for k up to size/4 */
    idx items, length, frames, hop, chunk, kind;
    Number constants[HIGH + 1];
    const float *window, *x, *tangent;
    Picture b, valid, background;
    struct {
        Picture pixels, background;
        float *x, *window, *sums; /* the last two for each chunk. x begins as zeros */
    } out;
} Sound;

typedef struct {
    const Sound *job;
    const OpenMP *omp;
    idx threads, chunks, vectors; /* the last: of memory, for each thread */
    vec *memory;
    _Atomic idx taken[2]; /* of the even chunks, and of the odd ones */
} Chunks;

/* Entry i of lane l becomes from[i·along + l·apart]. The lanes past `lanes` become 0. */
static void to_lanes(vec *to, const float *from, idx count, idx along, idx apart, idx lanes) {
    idx i = 0;
    if (apart == 1) {
        for (; i < count; i++) {
            to[i] = load_some(from + i * along, lanes);
            __builtin_prefetch(from + i * along + 3 * LANES, 0, 2);
        }
    } else if (lanes == LANES && !apart) {
        for (; i < count; i++) to[i] = splat(from[i * along]);
    } else if (lanes == LANES && along == 1) {
        for (; i + LANES <= count; i += LANES) {
            vec a[LANES];
            UNROLL
            for (int l = 0; l < LANES; l++) a[l] = load(from + i + l * apart);
            transpose(a);
            UNROLL
            for (int l = 0; l < LANES; l++) to[i + l] = a[l];
        }
    }
    for (; i < count; i++) {
        to[i] = ZERO;
        for (idx l = 0; l < lanes; l++) to[i][l] = from[i * along + l * apart];
    }
}

/* Window the frames, and add them to a signal in which they begin `hop` apart. */
static void overlap_add(float *to, const vec *from, const float *window, idx size, idx hop,
                        idx lanes) {
    idx i = 0;
    for (; i + LANES <= size; i += LANES) {
        vec a[LANES], w = load(window + i);
        UNROLL
        for (int l = 0; l < LANES; l++) a[l] = from[i + l];
        transpose(a);
        UNROLL
        for (int l = 0; l < LANES; l++)
            if (l < lanes) store(to + i + l * hop, load(to + i + l * hop) + w * a[l]);
    }
    for (; i < size; i++)
        for (idx l = 0; l < lanes; l++) to[i + l * hop] += window[i] * from[i][l];
}

INLINE cvec conjugate(cvec a) { return (cvec){a.re, -a.im}; }

/* From the frames in a strip to twice their spectra. */
static void analyse(const Sound *job, cvec *strip, cvec *bins) {
    const idx half = job->axis->size;
    const int32_t *slot = job->axis->slot;
    for (idx j = 0; j < half; j++)
        strip[j].re *= job->window[2 * j], strip[j].im *= job->window[2 * j + 1];
    transform(job->axis, 0, 0, strip, half);
    for (idx k = 0; 2 * k <= half; k++) {
        const cvec a = strip[slot[k]], b = conjugate(strip[slot[k ? half - k : 0]]);
        const cvec root = {splat(job->roots[2 * k]), splat(job->roots[2 * k + 1])};
        const cvec even = add(a, b), odd = times(root, sub(a, b));
        bins[k] = sub_i(even, odd), bins[half - k] = conjugate(add_i(even, odd));
    }
}

/* Twice the real part of the transform's adjoint, without the window. */
static void synthesize(const Sound *job, cvec *bins, cvec *strip) {
    const idx half = job->axis->size;
    const int32_t *slot = job->axis->slot;
    for (idx k = 0; k <= half; k += half) bins[k] = (cvec){2 * bins[k].re, ZERO};
    for (idx k = 0; 2 * k <= half; k++) {
        const cvec a = bins[k], b = conjugate(bins[half - k]);
        const cvec root = {splat(job->roots[2 * k]), splat(job->roots[2 * k + 1])};
        const cvec even = add(a, b), odd = conj_times(root, sub(a, b));
        strip[slot[k ? half - k : 0]] = conjugate(sub_i(even, odd));
        strip[slot[k]] = add_i(even, odd);
    }
    transform(job->axis, 0, 1, strip, half);
}

static vec *read_bins(vec *to, Picture p, idx item, idx frame, idx bins, idx lanes) {
    if (!p.data) return 0;
    to_lanes(to, p.data + item * p.item + frame * p.frame, bins, p.bin, p.frame, lanes);
    return to;
}

static void write_bins(Picture p, const vec *from, idx item, idx frame, idx bins, idx lanes) {
    for (idx k = 0; p.data && k < bins; k++)
        store_some(p.data + item * p.item + k * p.bin + frame, from[k], lanes);
}

/* The frames of one chunk, there and back. Layer 0 is x, and layer 1 the tangent. */
static void run_chunk(const Chunks *team, vec *memory, idx item, idx chunk) {
    const Sound *job = team->job;
    const idx size = 2 * job->axis->size, bins = job->axis->size + 1, hop = job->hop;
    const idx layers = job->tangent ? 2 : 1, place = item * team->chunks + chunk;
    const idx returning = job->out.window ? layers : job->out.x != 0;
    vec *strip = memory, *again = strip + size, *by_window = again + size, *b = by_window + size;
    cvec *field = (cvec *)(b + 3 * bins);
    vec constants[HIGH + 1], sums[SUMS] = {ZERO};
    for (int c = 0; c <= HIGH; c++) constants[c] = number(job->constants[c], item).re;
    if (job->out.window) memset(by_window, 0, size * sizeof(vec));

    const idx end = least((chunk + 1) * job->chunk, job->frames);
    for (idx frame = chunk * job->chunk; frame < end; frame += LANES) {
        const idx lanes = least(LANES, end - frame), start = item * job->length + frame * hop;
        const float *signals[] = {job->x, job->tangent};
        for (idx m = 0; m < layers; m++) {
            to_lanes(strip, signals[m] + start, size, 1, hop, lanes);
            analyse(job, (cvec *)strip, field + m * bins);
        }
        Pixels run = {.field = field, .layer = bins, .count = bins};
        run.b = read_bins(b, job->b, item, frame, bins, lanes);
        run.valid = read_bins(b + bins, job->valid, item, frame, bins, lanes);
        run.background = read_bins(b + 2 * bins, job->background, item, frame, bins, lanes);
        const int extras = job->out.pixels.data || job->out.sums;
        weigh(job->kind, layers > 1, extras, 1, constants, 0.5f / __builtin_sqrtf(size), &run);
        for (int s = 0; s < SUMS; s++) sums[s] += run.sums[s];
        write_bins(job->out.pixels, run.b, item, frame, bins, lanes);
        write_bins(job->out.background, run.background, item, frame, bins, lanes);

        for (idx m = 0; m < returning; m++) {
            synthesize(job, field + m * bins, (cvec *)strip);
            if (job->out.x && !m) overlap_add(job->out.x + start, strip, job->window, size, hop, lanes);
            if (!job->out.window) continue;
            to_lanes(again, signals[m] + start, size, 1, hop, lanes);
            for (idx i = 0; i < size; i++) by_window[i] += again[i] * strip[i];
        }
    }
    for (int s = 0; job->out.sums && s < SUMS; s++) job->out.sums[place * SUMS + s] = total(sums[s]);
    for (idx i = 0; job->out.window && i < size; i++)
        job->out.window[place * size + i] = total(by_window[i]);
}

static void work_on_sound(void *argument) {
    Chunks *team = argument;
    vec *memory = team->memory + team->vectors * (team->threads > 1 ? team->omp->rank() : 0);
    for (int odd = 0; odd < 2; odd++) {
        const idx each = (team->chunks + 1 - odd) / 2;
        if (odd && team->threads > 1) team->omp->barrier();
        for (idx n; (n = team->taken[odd]++) < each * team->job->items;)
            run_chunk(team, memory, n / each, 2 * (n % each) + odd);
    }
}

/* Returns 0 when done, or else the bytes of memory to lend. */
idx spectrogram(const Sound *job, const OpenMP *omp, idx threads, char *memory, idx bytes) {
    const idx size = 2 * job->axis->size, vectors = 3 * size + 7 * (size / 2 + 1);
    Chunks team = {job, omp, job->items * job->frames * size < SMALL_WORK ? 1 : threads,
                   (job->frames + job->chunk - 1) / job->chunk, vectors, (vec *)memory};
    const idx needed = team.threads * vectors * sizeof(vec);
    if (needed > bytes) return needed;
    if (team.threads > 1) omp->parallel(work_on_sound, &team, team.threads, 0);
    else work_on_sound(&team);
    return 0;
}
