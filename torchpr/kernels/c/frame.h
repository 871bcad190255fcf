/* One frame's way to the detector and back, while it stays in cache.
 *
 * The columns are transformed first, in whole rows, so that memory is read in order. That splits
 * the frame into ever smaller bands. A band of LANES rows is turned into a strip, with a row in
 * each lane, in which the rows are transformed, weighted and transformed back. */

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
    const idx in = back ? f->returning : f->going;
    /* Given a field, x goes only as far as the filter, whose gradient needs it. */
    const idx out = !filtered || back ? f->returning : f->job->field.data ? 0 : in;
    if (s == down->stages) {
        for (idx layer = 0; layer < in; layer++) turn(f, layer, first, 0);
        if (filtered) filter_strip(f, first, in, back);
        else detect_strip(f, first);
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
