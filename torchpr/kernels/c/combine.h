/* Σ c·d·t over a few images t, with a number c for each item and a real diagonal d for all items,
 * in one pass; and the transpose of that. Between sweeps, a step does little else. */

#define CHUNK 1024 /* pixels at a time. Sums are made chunk by chunk, whoever takes them */

typedef struct {
    Number c;
    const float *t, *diagonal;        /* t is null if the transpose has no need of it */
    float *to_c, *to_t, *to_diagonal; /* gradients, or null; that of c is Σ conj(t)·d·g */
} Term;

typedef struct {
    idx items, size, count;
    float *out; /* the sum; or for the transpose, the gradient g that comes in */
    idx transposed;
    Term terms[];
} Combination;

/* Pixels i to `end` of an image; `whole` promises that a full vector is left. */
INLINE cvec read_pixels(const float *p, idx i, idx end, int whole) {
    return whole ? load_pairs(p + 2 * i) : pick(p, 0, i, end);
}

INLINE void write_pixels(float *p, idx i, idx end, int whole, cvec a, int overwrite) {
    if (whole) add_to_pairs(p + 2 * i, a, overwrite);
    else put(p, 0, i, end, a, overwrite);
}

INLINE vec read_reals(const float *p, idx i, idx end, int whole) {
    vec a = whole ? load(p + i) : load_some(p + i, end - i);
    return REORDER(a);
}

INLINE void add_terms(const Combination *job, idx item, idx first, idx end, int whole) {
    float *out = job->out + 2 * item * job->size;
    for (idx k = 0; k < job->count; k++) {
        const Term term = job->terms[k];
        const float *t = term.t + 2 * item * job->size;
        const cvec c = number(term.c, item);
        for (idx i = first; i < end; i += LANES) {
            cvec a = times(c, read_pixels(t, i, end, whole));
            if (term.diagonal) a = scale(read_reals(term.diagonal, i, end, whole), a);
            write_pixels(out, i, end, whole, a, k == 0);
        }
    }
}

INLINE void pull_terms(const Combination *job, idx item, idx first, idx end, int whole,
                       float *sums) {
    const float *out = job->out + 2 * item * job->size;
    for (idx k = 0; k < job->count; k++) {
        const Term term = job->terms[k];
        const float *t = term.t ? term.t + 2 * item * job->size : 0;
        const cvec c = number(term.c, item);
        cvec sum = {ZERO, ZERO};
        for (idx i = first; i < end; i += LANES) {
            cvec g = read_pixels(out, i, end, whole);
            cvec a = t ? read_pixels(t, i, end, whole) : g;
            if (term.to_diagonal) {
                vec share = dot(times(c, a), g);
                if (item) share += read_reals(term.to_diagonal, i, end, whole);
                store_some(term.to_diagonal + i, REORDER(share), whole ? LANES : end - i);
            }
            if (term.diagonal) g = scale(read_reals(term.diagonal, i, end, whole), g);
            if (term.to_t)
                write_pixels(term.to_t + 2 * item * job->size, i, end, whole, conj_times(c, g), 1);
            sum = add(sum, conj_times(a, g));
        }
        sums[2 * k] = total(sum.re), sums[2 * k + 1] = total(sum.im);
    }
}

/* Share `rank` of `size` of the chunks. `sums` has a pair for each item, chunk and term. */
static void combine_chunks(const Combination *job, float *sums, idx rank, idx size) {
    const idx chunks = (job->size + CHUNK - 1) / CHUNK;
    int by_item = job->items >= size && job->items >= chunks / 4;
    for (idx k = 0; k < job->count; k++) by_item &= !job->terms[k].to_diagonal;
    const Range items = by_item ? share_of(job->items, rank, size) : (Range){0, job->items};
    const Range mine = by_item ? (Range){0, chunks} : share_of(chunks, rank, size);
    for (idx item = items.first; item < items.end; item++)
        for (idx n = mine.first; n < mine.end; n++) {
            idx first = n * CHUNK, end = least(first + CHUNK, job->size);
            float *own = sums + 2 * job->count * (item * chunks + n);
            if (!job->transposed && end % LANES) add_terms(job, item, first, end, 0);
            else if (!job->transposed) add_terms(job, item, first, end, 1);
            else if (end % LANES) pull_terms(job, item, first, end, 0, own);
            else pull_terms(job, item, first, end, 1, own);
        }
}

static void finish_sums(const Combination *job, const float *sums) {
    const idx chunks = (job->size + CHUNK - 1) / CHUNK;
    for (idx k = 0; k < job->count; k++) {
        const idx parts = 1 + job->terms[k].c.is_complex;
        for (idx i = 0; job->terms[k].to_c && i < parts * job->items; i++) {
            const float *first = sums + 2 * (job->count * chunks * (i / parts) + k) + i % parts;
            double sum = 0;
            for (idx n = 0; n < chunks; n++) sum += first[2 * job->count * n];
            job->terms[k].to_c[i] = sum;
        }
    }
}
