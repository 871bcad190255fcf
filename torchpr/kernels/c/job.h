/* What a sweep is asked to do, and what a thread knows of the frame in hand. */

/* A tensor with contiguous frames, and its steps in floats. A step of 0 broadcasts. */
typedef struct {
    float *data;
    idx item, frame, mode;
} Stack;

/* The arguments of a call, in the order in which native.py packs them. */
typedef struct {
    const Axis *down, *across;
    /* A 1-D signal is folded into rows. These give the twiddles between the two transforms, and
     * the pixel of the caller's spectra, or −1. Otherwise they are null. */
    const float *folding;
    const int32_t *order;
    idx items, frames, modes, kind;
    idx image_height, image_width, mask_height, mask_width, width; /* the last, of the field */
    idx bin_height, bin_width; /* pixels of the field in one of b */
    const idx *rows, *columns; /* of each window, or null */
    Number constants[HIGH + 1];
    Stack x, tangent, masks, filter, b, valid, background, field;
    struct {
        Stack x, masks, filter, background, pixels, sums, field;
    } out; /* null unless wanted */
} Job;

/* What a thread knows of the frame in hand. A layer is one mode of x or of the tangent. */
typedef struct {
    const Job *job;
    idx item, frame;
    idx going, returning;  /* how many layers go to the detector, and how many come back */
    idx pitch, area;       /* vectors in a row, and in a layer */
    idx lit, used;         /* and in a row of the mask; and of that or the frame, in space */
    cvec *field, *spectra; /* the layers; and their copies, for the filter's gradient */
    float *sum;            /* the image that the frame is added to, */
    int opens;             /* and whether it is the first one there */
    cvec *strips, *filter;
    vec *b, *valid, *background;
    idx *starts;  /* the image's column for each vector of a row, or −1 if ragged */
    idx straight; /* how many of the first of those follow each other */
} Frame;

INLINE float *at(const Frame *f, Stack s) {
    return s.data ? s.data + f->item * s.item + f->frame * s.frame : 0;
}

INLINE cvec *row_of(const Frame *f, idx layer, idx r) {
    return f->field + layer * f->area + r * f->pitch;
}
