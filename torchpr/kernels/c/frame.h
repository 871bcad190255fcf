/* One frame's way to the detector and back, while it stays in cache.
 *
 * The columns are transformed first, in whole rows, so that memory is read in order. That splits
 * the frame into ever smaller bands. A band of LANES rows is turned into a strip, with a row in
 * each lane, in which the rows are transformed, weighted and transformed back. */

/* A tensor with contiguous frames, and its steps in floats. A step of 0 broadcasts. */
typedef struct { float *data; idx item, frame, mode; } Stack;

/* The arguments of a call, in the order in which native.py packs them. */
typedef struct {
    const Axis *down, *across;
    idx items, frames, modes, kind;
    idx image_height, image_width, mask_height, mask_width, height, width; /* the last two of b */
    const idx *rows, *columns; /* of each frame's window, or null */
    Number constants[HIGH + 1];
    Stack x, tangent, masks, filter, b, valid, background, field;
    struct { Stack x, masks, filter, background, pixels, sums, field; } out; /* null unless wanted */
} Job;

/* What a thread knows of the frame in hand. A layer is one mode of x or of the tangent. */
typedef struct {
    const Job *job;
    idx item, frame;
    idx going, returning;    /* how many layers go to the detector, and how many come back */
    idx pitch, area, used;   /* vectors in a row, in a layer, and in a row of the mask */
    cvec *field, *spectra;   /* the layers; and their copies, for the filter's gradient */
    cvec *strips, *filter;
    vec *b, *valid, *background;
    idx *starts;             /* the image's column for each vector of a row, or −1 if ragged */
    idx straight;            /* how many of the first of those follow each other */
} Frame;

INLINE float *at(const Frame *f, Stack s) {
    return s.data ? s.data + f->item * s.item + f->frame * s.frame : 0;
}

INLINE cvec *row_of(const Frame *f, idx layer, idx r) {
    return f->field + layer * f->area + r * f->pitch;
}

/* ---- Between the image and the layers ---- */

static void find_window(Frame *f) {
    const Job *job = f->job;
    const idx *columns = job->columns ? job->columns + f->frame * job->mask_width : 0;
    f->straight = 0;
    for (idx i = 0, c = 0; i < f->used; i++, c += LANES) {
        int whole = c + LANES <= job->mask_width;
        for (int l = 1; columns && whole && l < LANES; l++) whole = columns[c + l] == columns[c] + l;
        f->starts[i] = !whole ? -1 : columns ? columns[c] : c;
        f->straight += whole && f->straight == i && f->starts[i] == f->starts[0] + c;
    }
}

/* Row r of a layer: mask·window. On the way back, add its shares of the gradients. */
INLINE void mask_row(const Frame *f, idx layer, idx r, int back) {
    const Job *job = f->job;
    const idx width = job->mask_width, used = f->used, straight = f->straight, *starts = f->starts;
    cvec *row = row_of(f, layer, r);
    if (r >= job->mask_height) {
        if (!back) memset(row, 0, used * sizeof(cvec));
        return;
    }
    const idx *columns = job->columns ? job->columns + f->frame * width : 0;
    idx in_image = 2 * job->image_width * (job->rows ? job->rows[f->frame * job->mask_height + r] : r);
    const idx mode = layer < job->modes ? layer : layer - job->modes;
    const float *x = at(f, layer < job->modes ? job->x : job->tangent) + in_image;
    const float *mask = at(f, job->masks) + mode * job->masks.mode + 2 * width * r;
#define EACH_VECTOR(whole, ragged)                                               \
    idx i = 0, c = 0, start = starts[0];                                         \
    for (; i < straight; i++, c += LANES, start += LANES) whole;                 \
    for (; i < used; i++, c += LANES) {                                          \
        if ((start = starts[i]) >= 0) whole; else ragged;                        \
    }
    if (!back) {
        EACH_VECTOR(row[i] = times(load_pairs(mask + 2 * c), load_pairs(x + 2 * start)),
                    row[i] = times(pick(mask, 0, c, width), pick(x, columns, c, width)))
        return;
    }
    if (job->out.x.data && layer < job->modes) {
        float *z = at(f, job->out.x) + in_image;
        int first = !job->rows && !f->frame && !layer; /* without windows, z comes unfilled */
        EACH_VECTOR(add_to_pairs(z + 2 * start, conj_times(load_pairs(mask + 2 * c), row[i]), first),
                    put(z, columns, c, width, conj_times(pick(mask, 0, c, width), row[i]), first))
    }
    if (job->out.masks.data) {
        float *z = at(f, job->out.masks) + mode * job->out.masks.mode + 2 * width * r;
        EACH_VECTOR(add_to_pairs(z + 2 * c, conj_times(load_pairs(x + 2 * start), row[i]), 0),
                    put(z, 0, c, width, conj_times(pick(x, columns, c, width), row[i]), 0))
    }
}

/* The rows of butterfly j of the first stage, into the layers or out of them. */
static void enter(const Frame *f, idx j) {
    const Axis *down = f->job->down;
    for (idx layer = 0; layer < f->going; layer++) {
        for (idx r = j; r < down->size; r += down->span[1]) mask_row(f, layer, r, 0);
        column_stage(down, 0, 0, row_of(f, layer, 0), f->pitch, f->used, j, 1);
    }
}

static void leave(const Frame *f, idx j) {
    const Axis *down = f->job->down;
    for (idx layer = 0; layer < f->returning; layer++) {
        column_stage(down, 0, 1, row_of(f, layer, 0), f->pitch, f->used, j, 1);
        for (idx r = j; r < down->size; r += down->span[1]) mask_row(f, layer, r, 1);
    }
}

/* ---- Between rows and strips ---- */

/* Turn LANES rows of a layer into a strip and transform it; or the reverse. */
INLINE void turn(const Frame *f, idx layer, idx first, int back) {
    const Axis *across = f->job->across;
    const idx pitch = f->pitch, used = f->used;
    cvec *rows = f->field + layer * f->area + first * pitch;
    cvec *strip = f->strips + layer * pitch * LANES;
    if (back) transform(across, 0, 1, strip, across->size);
    for (idx i = 0; i < used; i++)
        UNROLL for (int part = 0; part < 2; part++) {
            vec a[LANES], *in_rows = (vec *)(rows + i) + part;
            vec *in_strip = (vec *)(strip + i * LANES) + part;
            UNROLL for (int l = 0; l < LANES; l++)
                a[l] = back ? in_strip[2 * ORDER[l]] : in_rows[2 * l * pitch];
            transpose(a);
            UNROLL for (int l = 0; l < LANES; l++)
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
        UNROLL for (int l = 0; l < LANES; l++) a[l] = write ? IN_STRIP(l) : load(rows[l] + c);
        transpose(a);
        UNROLL for (int l = 0; l < LANES; l++)
            if (write) store(rows[l] + c, a[l]); else IN_STRIP(l) = a[l];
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

/* ---- At the detector ---- */

static Pixels detect(const Frame *f, cvec *field, idx layer, idx count) {
    const Job *job = f->job;
    double area = (double)job->down->size * job->across->size;
    vec constants[HIGH + 1];
    for (int k = 0; k <= HIGH; k++) constants[k] = number(job->constants[k], f->item).re;
    Pixels run = {field, layer, count, f->b, job->valid.data ? f->valid : 0,
                  job->background.data ? f->background : 0, {ZERO}};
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
        if (!f->going) exchange(f, at(f, job->field) + mode * job->field.mode, (vec *)strip, first, 2, 0);
        for (idx i = 0; i < job->across->size; i++) strip[i] = scale(norm, strip[i]);
        if (f->going) exchange(f, at(f, job->out.field) + mode * job->out.field.mode, (vec *)strip, first, 2, 1);
    }
}

/* Without a filter, the detector sees the spectrum, strip by strip. */
static void detect_strip(const Frame *f, idx first) {
    const Job *job = f->job;
    const idx size = job->down->size;
    if (job->field.data || job->out.field.data) return exchange_field(f, first);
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
        if (write) store_some(p, REORDER(a), width - c); else *run = REORDER(a);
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
            else for (idx i = 0; i < size; i++)
                gradient[i] = add(conj_times(kept[i], strip[i]), layer ? gradient[i] : (cvec){ZERO, ZERO});
        }
        for (idx i = 0; i < size; i++)
            strip[i] = back ? conj_times(filter[i], strip[i]) : times(filter[i], strip[i]);
    }
    if (back && job->out.filter.data) exchange(f, at(f, job->out.filter), (vec *)gradient, first, 2, 1);
}

/* ---- The bands ---- */

/* The fewest rows that hold whole transforms of stage s and whole strips. */
INLINE idx band_height(const Axis *down, idx s) {
    idx height = down->span[s];
    while (height % LANES) height *= 2;
    return height;
}

/* Finish the transform of a band from stage s on, act on its spectrum, and undo the same stages. */
static void visit(const Frame *f, idx s, idx first, int back) {
    const Axis *down = f->job->down;
    const int filtered = f->job->filter.data != 0;
    const idx in = back ? f->returning : f->going, out = filtered ? in : f->returning;
    if (s == down->stages) {
        for (idx layer = 0; layer < in; layer++) turn(f, layer, first, 0);
        if (filtered) filter_strip(f, first, in, back); else detect_strip(f, first);
        for (idx layer = 0; layer < out; layer++) turn(f, layer, first, 1);
        return;
    }
    const idx end = least(first + band_height(down, s), down->size), count = down->span[s + 1];
    for (idx layer = 0; layer < in; layer++)
        for (idx r = first; r < end; r += down->span[s])
            column_stage(down, s, 0, row_of(f, layer, r), f->pitch, f->used, 0, count);
    for (idx r = first; r < end; r += band_height(down, s + 1)) visit(f, s + 1, r, back);
    for (idx layer = 0; layer < out; layer++)
        for (idx r = first; r < end; r += down->span[s])
            column_stage(down, s, 1, row_of(f, layer, r), f->pitch, f->used, 0, count);
}
