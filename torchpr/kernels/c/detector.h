/* Between the layers and the caller's frames: strips, the filter, and the weighting. */

/* Turn LANES rows of a layer into a strip and transform it; or the reverse. */
INLINE void turn(const Frame *f, idx layer, idx first, int back) {
    const Axis *across = f->job->across;
    const idx pitch = f->pitch, used = f->used;
    cvec *rows = f->field + layer * f->area + first * pitch;
    cvec *strip = f->strips + layer * pitch * LANES;
    if (back) transform(across, 0, 1, strip, across->size);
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
    transform(across, 0, 0, strip, across->size);
}

/* Copy between a frame in the detector's order and the strip of the rows from `first`.
 * A pixel has `parts` floats. Where the detector has no pixel, the strip gets 0. */
INLINE void exchange(const Frame *f, float *frame, vec *strip, idx first, int parts, int write) {
    const Job *job = f->job;
    const int32_t *slot = job->across->slot, *pixel = job->down->pixel + first;
    const idx width = parts * job->width;
    float *rows[LANES];
    int whole = 1;
    for (int l = 0; l < LANES; l++) {
        rows[l] = first + l < job->down->size && pixel[l] >= 0 ? frame + pixel[l] * width : 0;
        whole &= rows[l] != 0;
    }
    if (!write && job->width < job->across->size)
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

static Pixels detect(const Frame *f, cvec *field, idx layer, idx count) {
    const Job *job = f->job;
    double area = (double)job->down->size * job->across->size;
    vec constants[HIGH + 1];
    for (int k = 0; k <= HIGH; k++) constants[k] = number(job->constants[k], f->item).re;
    Pixels run = {field,
                  layer,
                  count,
                  f->b,
                  job->valid.data ? f->valid : 0,
                  job->background.data ? f->background : 0,
                  {ZERO}};
    weigh(job->kind, job->tangent.data != 0, job->out.sums.data || job->out.pixels.data, job->modes,
          constants, 1 / (job->filter.data ? area : __builtin_sqrt(area)), &run);
    return run;
}

/* For Ax or Aᴴu alone, the strips go to the caller's field or come from it. */
static void exchange_field(const Frame *f, idx first) {
    const Job *job = f->job;
    const vec norm = splat(1 / __builtin_sqrt((double)job->down->size * job->across->size));
    for (idx mode = 0; mode < job->modes; mode++) {
        cvec *strip = f->strips + mode * f->pitch * LANES;
        if (!f->going)
            exchange(f, at(f, job->field) + mode * job->field.mode, (vec *)strip, first, 2, 0);
        for (idx i = 0; i < job->across->size; i++) strip[i] = scale(norm, strip[i]);
        if (f->going)
            exchange(f, at(f, job->out.field) + mode * job->out.field.mode, (vec *)strip, first, 2,
                     1);
    }
}

/* Without a filter, the detector sees the spectrum, strip by strip. */
static void detect_strip(const Frame *f, idx first) {
    const Job *job = f->job;
    const idx size = job->down->size;
    read_strip(f, job->b, f->b, first);
    read_strip(f, job->valid, f->valid, first);
    read_strip(f, job->background, f->background, first);
    Pixels run = detect(f, f->strips, f->pitch * LANES, job->across->size);
    write_strip(f, job->out.pixels, f->b, first);
    write_strip(f, job->out.background, f->background, first);
    for (int k = 0; job->out.sums.data && k < SUMS; k++)
        store_some(at(f, job->out.sums) + k * size + first, run.sums[k], size - first);
}

static void copy_row(const Frame *f, Stack s, vec *run, idx r, int write) {
    const idx width = f->job->width;
    for (idx c = 0; s.data && c < width; c += LANES, run++) {
        float *p = at(f, s) + r * width + c;
        vec a = write ? *run : load_some(p, width - c);
        if (write) store_some(p, REORDER(a), width - c);
        else *run = REORDER(a);
    }
}

/* With one, it sees the rows of butterfly j, between the way there and the way back. */
static void detect_rows(const Frame *f, idx j) {
    const Job *job = f->job;
    const Axis *down = job->down;
    for (idx layer = 0; layer < f->going; layer++)
        column_stage(down, 0, 1, row_of(f, layer, 0), f->pitch, f->used, j, 1);
    for (idx r = j; r < down->size; r += down->span[1]) {
        copy_row(f, job->b, f->b, r, 0);
        copy_row(f, job->valid, f->valid, r, 0);
        copy_row(f, job->background, f->background, r, 0);
        Pixels run = detect(f, f->field + r * f->pitch, f->area, f->used);
        copy_row(f, job->out.pixels, f->b, r, 1);
        copy_row(f, job->out.background, f->background, r, 1);
        for (int k = 0; job->out.sums.data && k < SUMS; k++)
            at(f, job->out.sums)[k * down->size + r] = total(run.sums[k]);
    }
    for (idx layer = 0; layer < f->returning; layer++)
        column_stage(down, 0, 0, row_of(f, layer, 0), f->pitch, f->used, j, 1);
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
