/* Between the image and the layers: windows, masks, and the first stage down the columns. */

static void find_window(Frame *f) {
    const Job *job = f->job;
    const idx *columns = job->columns ? job->columns + f->frame * job->mask_width : 0;
    f->straight = 0;
    for (idx i = 0, c = 0; i < f->lit; i++, c += LANES) {
        int whole = c + LANES <= job->mask_width;
        for (int l = 1; columns && whole && l < LANES; l++)
            whole = columns[c + l] == columns[c] + l;
        f->starts[i] = !whole ? -1 : columns ? columns[c] : c;
        f->straight += whole && f->straight == i && f->starts[i] == f->starts[0] + c;
    }
}

/* A row of a layer: mask·window. On the way back, add its shares of the gradients. */
INLINE void mask_row(const Frame *f, idx layer, idx place, int back) {
    const Job *job = f->job;
    const idx width = job->mask_width, straight = f->straight, *starts = f->starts;
    const idx r = job->down->lit[place], lit = r < 0 ? 0 : f->lit;
    cvec *row = row_of(f, layer, place);
    if (!back && lit < f->used) memset(row + lit, 0, (f->used - lit) * sizeof(cvec));
    if (r < 0) return;
    const idx *columns = job->columns ? job->columns + f->frame * width : 0;
    idx in_image =
        2 * job->image_width * (job->rows ? job->rows[f->frame * job->mask_height + r] : r);
    const idx mode = layer < job->modes ? layer : layer - job->modes;
    const Stack source = layer < job->modes ? job->x : job->tangent;
    const float *x = at(f, source) + mode * source.mode + in_image;
    const float *mask = at(f, job->masks) + mode * job->masks.mode + 2 * width * r;
#define EACH_VECTOR(whole, ragged)                                                                 \
    idx i = 0, c = 0, start = starts[0];                                                           \
    for (; i < straight; i++, c += LANES, start += LANES) whole;                                   \
    for (; i < lit; i++, c += LANES) {                                                             \
        if ((start = starts[i]) >= 0) whole;                                                       \
        else ragged;                                                                               \
    }
    if (!back) {
        EACH_VECTOR(row[i] = times(load_pairs(mask + 2 * c), load_pairs(x + 2 * start)),
                    row[i] = times(pick(mask, 0, c, width), pick(x, columns, c, width)))
        return;
    }
    if (job->out.x.data && layer < job->modes) {
        float *z = f->sum + mode * job->out.x.mode + in_image;
        /* Without windows, z comes unfilled. */
        int first = !job->rows && f->opens && (!layer || job->out.x.mode);
        EACH_VECTOR(
            add_to_pairs(z + 2 * start, conj_times(load_pairs(mask + 2 * c), row[i]), first),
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
