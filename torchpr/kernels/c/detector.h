/* Between the layers and the caller's frames: strips, the filter, and the weighting. */

#define BLOCK 16 /* rows whose entries lie together in a folded signal's tables */

/* Between the two transforms of a folded signal. */
static void fold(const Frame *f, cvec *strip, idx first, int back) {
    const idx size = f->job->across->size;
    const float *t = f->job->folding + 2 * (first - first % BLOCK) * size + first % BLOCK;
    for (idx i = 0; i < size; i++, t += 2 * BLOCK) {
        const cvec twiddle = {load(t), load(t + BLOCK)};
        strip[i] = back ? conj_times(twiddle, strip[i]) : times(twiddle, strip[i]);
    }
}

/* Turn LANES rows of a layer into a strip and transform it; or the reverse. */
INLINE void turn(const Frame *f, idx layer, idx first, int back) {
    const Axis *across = f->job->across;
    const idx pitch = f->pitch, used = f->used;
    cvec *rows = f->field + layer * f->area + first * pitch;
    cvec *strip = f->strips + layer * pitch * LANES;
    if (back) transform(across, 0, 1, strip, across->size);
    if (back && f->job->folding) fold(f, strip, first, 1);
    for (idx i = 0; i < used; i++) UNROLL
    for (int part = 0; part < 2; part++) {
        vec a[LANES], *in_rows = (vec *)(rows + i) + part;
        vec *in_strip = (vec *)(strip + i * LANES) + part;
        UNROLL
        for (int l = 0; l < LANES; l++)
            a[l] = back ? in_strip[2 * ORDER[l]] : in_rows[2 * l * pitch];
        transpose(a);
        UNROLL
        for (int l = 0; l < LANES; l++)
            *(back ? &in_rows[2 * l * pitch] : &in_strip[2 * ORDER[l]]) = a[l];
    }
    if (back) return;
    if (used * LANES < across->size)
        memset(strip + used * LANES, 0, (across->size - used * LANES) * sizeof(cvec));
    if (f->job->folding) fold(f, strip, first, 0);
    transform(across, 0, 0, strip, across->size);
}

/* `exchange` for a folded signal, whose neighbouring frequencies lie in different strips. */
INLINE void exchange_folded(const Job *job, float *frame, vec *strip, idx first, int parts,
                            int write) {
    const int32_t *order = job->order + (first - first % BLOCK) * job->across->size + first % BLOCK;
    for (idx i = 0; i < job->across->size; i++, order += BLOCK) UNROLL
    for (int l = 0; l < LANES; l++)
        for (int k = 0; k < parts; k++) {
            float *in_strip = (float *)(strip + parts * i + k) + l;
            if (!write) *in_strip = order[l] < 0 ? 0 : frame[parts * order[l] + k];
            else if (order[l] >= 0) frame[parts * order[l] + k] = *in_strip;
        }
}

/* Copy between a frame in the detector's order and the strip of the rows from `first`.
 * A pixel has `parts` floats. Where the detector has no pixel, the strip gets 0. */
INLINE void exchange(const Frame *f, float *frame, vec *strip, idx first, int parts, int write) {
    const Job *job = f->job;
    if (job->order) {
        exchange_folded(job, frame, strip, first, parts, write);
        return;
    }
    const int32_t *slot = job->across->slot, *pixel = job->down->pixel + first;
    const idx width = parts * job->across->pixels;
    float *rows[LANES];
    int whole = 1;
    for (int l = 0; l < LANES; l++) {
        rows[l] = first + l < job->down->size && pixel[l] >= 0 ? frame + pixel[l] * width : 0;
        whole &= rows[l] != 0;
    }
    if (!write && job->across->pixels < job->across->size)
        memset(strip, 0, parts * job->across->size * sizeof(vec));
#define IN_STRIP(k) strip[parts * slot[c / parts + (k) / parts] + (k) % parts]
    vec a[LANES];
    idx c = 0;
    for (; whole && c + LANES <= width; c += LANES) {
        UNROLL
        for (int l = 0; l < LANES; l++) a[l] = write ? IN_STRIP(l) : load(rows[l] + c);
        transpose(a);
        UNROLL
        for (int l = 0; l < LANES; l++)
            if (write) store(rows[l] + c, a[l]);
            else IN_STRIP(l) = a[l];
    }
    for (; c < width; c += LANES) {
        for (int l = 0; l < LANES; l++)
            if (write) a[l] = c + l < width ? IN_STRIP(l) : ZERO;
            else a[l] = rows[l] ? load_some(rows[l] + c, width - c) : ZERO;
        transpose(a);
        for (int l = 0; l < LANES; l++)
            if (write && rows[l]) store_some(rows[l] + c, a[l], width - c);
            else if (!write && c + l < width) IN_STRIP(l) = a[l];
    }
}

static void read_strip(const Frame *f, Stack s, vec *strip, idx first) {
    if (s.data) exchange(f, at(f, s), strip, first, 1, 0);
}

static void write_strip(const Frame *f, Stack s, vec *strip, idx first) {
    if (s.data) exchange(f, at(f, s), strip, first, 1, 1);
}

/* What makes the way to the detector unitary. */
INLINE float norm_of(const Job *job) {
    const double area = (double)job->down->size * job->across->size;
    return 1 / (job->filter.data ? area : __builtin_sqrt(area));
}

/* The caller's field is unitary. It gets the way back's norm here, unless weighing is to follow,
 * which applies that of both ways. */
INLINE vec incoming_scale(const Job *job) {
    return splat(job->b.data ? 1 / norm_of(job) : norm_of(job));
}

static Pixels detect(const Frame *f, cvec *field, idx layer, idx count) {
    const Job *job = f->job;
    vec constants[HIGH + 1];
    for (int k = 0; k <= HIGH; k++) constants[k] = number(job->constants[k], f->item).re;
    Pixels run = {.field = field, .layer = layer, .count = count, .b = f->b};
    run.valid = job->valid.data ? f->valid : 0;
    run.background = job->background.data ? f->background : 0;
    run.rows = job->bin_height, run.pitch = f->pitch, run.lanes = job->bin_width;
    weigh(job->kind, job->tangent.data != 0, job->out.sums.data || job->out.pixels.data, job->modes,
          constants, norm_of(job), &run);
    return run;
}

/* Σ|u|² over the modes, for a caller who asks for it beside the field. */
static void add_intensity(vec *a, const cvec *u, idx count, int overwrite) {
    for (idx i = 0; i < count; i++) a[i] = dot(u[i], u[i]) + (overwrite ? ZERO : a[i]);
}

/* For Ax or Aᴴu alone, the strips go to the caller's field or come from it. */
static void exchange_field(const Frame *f, idx first, int write) {
    const Job *job = f->job;
    const Stack field = write ? job->out.field : job->field;
    const vec norm = write ? splat(norm_of(job)) : incoming_scale(job);
    for (idx mode = 0; mode < job->modes; mode++) {
        cvec *strip = f->strips + mode * f->pitch * LANES;
        float *frame = at(f, field) + mode * field.mode;
        if (!write) exchange(f, frame, (vec *)strip, first, 2, 0);
        for (idx i = 0; i < job->across->size; i++) strip[i] = scale(norm, strip[i]);
        if (write) exchange(f, frame, (vec *)strip, first, 2, 1);
        if (write && job->out.pixels.data) add_intensity(f->b, strip, job->across->size, !mode);
    }
}

/* Without a filter, the detector sees the spectrum, strip by strip. */
static void detect_strip(const Frame *f, idx first) {
    const Job *job = f->job;
    const idx size = job->down->size;
    if (job->field.data || job->out.field.data) exchange_field(f, first, !job->field.data);
    if (job->b.data) {
        read_strip(f, job->b, f->b, first);
        read_strip(f, job->valid, f->valid, first);
        read_strip(f, job->background, f->background, first);
        Pixels run = detect(f, f->strips, f->pitch * LANES, job->across->size);
        for (int k = 0; job->out.sums.data && k < SUMS; k++)
            store_some(at(f, job->out.sums) + k * size + first, run.sums[k], size - first);
    }
    write_strip(f, job->out.pixels, f->b, first);
    write_strip(f, job->out.background, f->background, first);
}

/* `copy_row` for a row of so many large pixels, each of which fills `block` lanes. */
INLINE void copy_blocks(float *p, idx pixels, vec *run, idx count, int block, int write) {
    for (idx i = 0; i < count; i++, p += LANES / block, pixels -= LANES / block) {
        const vec some = write ? ZERO : load_some(p, pixels);
        vec a = run[i];
        UNROLL
        for (int l = 0; l < LANES; l++)
            if (!write) a[l] = some[ORDER[l] / block];
            else if (ORDER[l] / block < pixels) p[ORDER[l] / block] = a[l];
        run[i] = a;
    }
}

/* Copy between row r of a frame and a run of vectors, which is 0 beyond the frame. */
INLINE void copy_row(const Frame *f, Stack s, vec *run, idx r, int write) {
    if (!s.data) return;
    const idx block = f->job->bin_width, width = f->job->width / block, whole = width / LANES;
    float *p = at(f, s) + r / f->job->bin_height * width;
    if (block == 2) copy_blocks(p, width, run, f->used, 2, write);
    if (block == 4) copy_blocks(p, width, run, f->used, 4, write);
    if (block > 1) return;
    idx i = 0;
    for (; i < whole; i++, p += LANES) {
        vec a = write ? run[i] : load(p);
        if (write) store(p, REORDER(a));
        else run[i] = REORDER(a);
    }
    for (; i < f->used; i++, p += LANES) {
        vec a = write ? run[i] : load_some(p, width - i * LANES);
        if (write) store_some(p, REORDER(a), width - i * LANES);
        else run[i] = REORDER(a);
    }
}

/* As `exchange_field`, for a row in space. */
INLINE void exchange_row(const Frame *f, idx place, idx r, int write) {
    const Job *job = f->job;
    const Stack field = write ? job->out.field : job->field;
    const vec norm = write ? splat(norm_of(job)) : incoming_scale(job);
    const idx width = job->width;
    for (idx mode = 0; mode < job->modes; mode++) {
        cvec *row = row_of(f, mode, place);
        float *p = at(f, field) + mode * field.mode + 2 * r * width;
        for (idx i = 0, c = 0; i < f->used; i++, c += LANES) {
            const int whole = c + LANES <= width;
            if (!write) row[i] = whole ? load_pairs(p + 2 * c) : pick(p, 0, c, width);
            row[i] = scale(norm, row[i]);
            if (write && whole) add_to_pairs(p + 2 * c, row[i], 1);
            else if (write) put(p, 0, c, width, row[i], 1);
        }
        if (write && job->out.pixels.data) add_intensity(f->b, row, f->used, !mode);
    }
}

/* The rows from `place` that make one row of b. */
static void detect_row(const Frame *f, idx place) {
    const Job *job = f->job;
    const idx r = job->down->seen[place];
    Pixels run = {.sums = {ZERO}};
    if (r < 0) {
        for (idx layer = 0; layer < f->returning; layer++)
            memset(row_of(f, layer, place), 0, job->bin_height * f->pitch * sizeof(cvec));
    } else {
        if (job->field.data) exchange_row(f, place, r, 0);
        if (job->out.field.data) exchange_row(f, place, r, 1);
        copy_row(f, job->b, f->b, r, 0);
        copy_row(f, job->valid, f->valid, r, 0);
        copy_row(f, job->background, f->background, r, 0);
        if (job->b.data) run = detect(f, row_of(f, 0, place), f->area, f->used);
        copy_row(f, job->out.pixels, f->b, r, 1);
        copy_row(f, job->out.background, f->background, r, 1);
    }
    for (int k = 0; job->out.sums.data && k < SUMS; k++)
        for (idx i = 0; i < job->bin_height; i++) /* each lane of a block has the whole term */
            at(f, job->out.sums)[k * job->down->size + place + i] =
                i ? 0 : total(run.sums[k]) / job->bin_width;
}

/* With a filter, the detector sees rows, between the way there and the way back: those of the
 * butterflies from number j that a row of b takes. */
static void detect_rows(const Frame *f, idx j) {
    const Axis *down = f->job->down;
    const idx count = f->job->bin_height;
    for (idx layer = 0; !f->job->field.data && layer < f->going; layer++)
        column_stage(down, 0, 1, row_of(f, layer, 0), f->pitch, f->used, j, count);
    for (idx place = j; place < down->size; place += down->span[1]) detect_row(f, place);
    for (idx layer = 0; layer < f->returning; layer++)
        column_stage(down, 0, 0, row_of(f, layer, 0), f->pitch, f->used, j, count);
}

/* Multiply the strips by the filter, or on the way back by its conjugate. */
static void filter_strip(const Frame *f, idx first, idx layers, int back) {
    const Job *job = f->job;
    const idx size = job->across->size;
    cvec *filter = f->filter, *gradient = f->filter + size;
    exchange(f, at(f, job->filter), (vec *)filter, first, 2, 0);
    for (idx layer = 0; layer < layers; layer++) {
        cvec *strip = f->strips + layer * f->pitch * LANES;
        if (job->out.filter.data) {
            cvec *kept = f->spectra + layer * f->area + first * f->pitch;
            if (!back) memcpy(kept, strip, size * sizeof(cvec));
            else
                for (idx i = 0; i < size; i++)
                    gradient[i] = add(conj_times(kept[i], strip[i]),
                                      layer ? gradient[i] : (cvec){ZERO, ZERO});
        }
        for (idx i = 0; i < size; i++)
            strip[i] = back ? conj_times(filter[i], strip[i]) : times(filter[i], strip[i]);
    }
    if (back && job->out.filter.data)
        exchange(f, at(f, job->out.filter), (vec *)gradient, first, 2, 1);
}
