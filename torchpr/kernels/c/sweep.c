/* The fused kernel: window, mask, transform, weight and back, for every frame. See plain.py.
 *
 * It knows neither PyTorch nor Python, allocates nothing and starts no threads: the caller lends
 * it memory and the OpenMP team that PyTorch already has. Frames are added in their order, so the
 * result is the same, bit for bit, for any number of threads. */

#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>

#include "vectors.h"
#include "fourier.h"
#include "weighting.h"
#include "job.h"
#include "windows.h"
#include "detector.h"
#include "frame.h"
#include "combine.h"

#define LARGE_FRAME (1 << 18) /* pixels from which frames outgrow a core's own cache */
#define SMALL_WORK (1 << 14)  /* pixels below which waking the team costs more than it gains */

typedef struct {
    void (*parallel)(void (*)(void *), void *, unsigned, unsigned);
    void (*barrier)(void);
    int (*rank)(void), (*size)(void);
} OpenMP;

/* What a thread takes on at a time. */
typedef enum { AN_ITEM, HALF_AN_ITEM, A_FRAME, PART_OF_A_FRAME } Share;

typedef struct {
    const Job *job;
    const OpenMP *omp;
    idx threads;
    Share share;
    idx half; /* the first frame that is added to a spare image, or the number of frames */
    float *spare;
    char *memory;
    _Atomic idx taken, added; /* items or frames handed out, and frames added to the results */
} Team;

INLINE idx image_floats(const Job *job) { return 2 * job->image_height * job->image_width; }

static Team organize(const Job *job, idx threads) {
    idx area = job->down->size * job->across->size, frames = job->items * job->frames;
    int apart = !job->out.masks.data || job->out.masks.item; /* items add to nothing in common */
    int small = area * frames * job->modes < SMALL_WORK;
    Team team = {.job = job, .threads = small ? 1 : threads};
    /* A lone image would travel between the cores with every frame, so each half of the frames adds
     * to its own. That changes the rounding, so it must not depend on the threads. */
    int halved = !small && job->items == 1 && frames > 1 && job->out.x.data && area < LARGE_FRAME &&
                 !job->out.x.frame && !job->out.x.mode && 3 * image_floats(job) <= 2 * area * frames;
    team.half = halved ? frames / 2 : job->frames;
    if (halved && threads == 2 && team.threads == 2 && (apart || job->out.masks.frame))
        team.share = HALF_AN_ITEM;
    else if (team.threads > 1 && (area >= LARGE_FRAME || (frames < threads && area >= SMALL_WORK)))
        team.share = PART_OF_A_FRAME;
    else if (!apart || (job->items % team.threads && job->items < 4 * team.threads))
        team.share = A_FRAME, team.threads = least(team.threads, frames);
    return team;
}

/* Lay out the memory of thread `rank`, and return the bytes that the whole team needs. */
static idx lay_out(const Team *team, idx rank, Frame *f) {
    const Job *job = team->job;
    int optics = job->out.masks.data || job->out.filter.data;
    idx layers = job->modes * (job->tangent.data ? 2 : 1);
    *f = (Frame){.job = job, .going = job->field.data && !job->out.filter.data ? 0 : layers};
    f->returning = optics ? layers : job->out.x.data ? job->modes : 0;
    f->used = f->lit = vectors_for(job->mask_width);
    if (job->filter.data && job->width > job->mask_width) f->used = vectors_for(job->width);
    f->pitch = vectors_for(job->across->size) | 1; /* odd, to spread a column over the cache */
    f->area = f->pitch * LANES * vectors_for(job->down->size) + 1;
    idx strip = f->pitch * LANES, own = (layers + 5) * strip;
    idx field = layers * f->area * (job->out.filter.data ? 2 : 1);
    int shared = team->share == PART_OF_A_FRAME;
    if (team->memory) {
        f->strips = (cvec *)team->memory + rank * own;
        f->filter = f->strips + layers * strip;
        f->b = (vec *)(f->filter + 2 * strip);
        f->valid = f->b + strip, f->background = f->valid + strip;
        f->starts = (idx *)(f->background + strip);
        f->field = (cvec *)team->memory + team->threads * own + (shared ? 0 : rank * field);
        f->spectra = f->field + layers * f->area;
    }
    return (team->threads * own + (shared ? 1 : team->threads) * field) * sizeof(cvec);
}

/* Frame number n, or share `rank` of `size` of it. */
static void run_frame(Team *team, Frame *f, idx n, idx rank, idx size) {
    const Job *job = team->job;
    const idx band = band_height(job->down, 1);
    const Range mine = share_of(job->down->span[1], rank, size); /* of the first butterflies */
    f->item = n / job->frames, f->frame = n % job->frames;
    f->sum = f->frame < team->half ? at(f, job->out.x) : team->spare;
    f->opens = f->frame == 0 || f->frame == team->half || job->out.x.frame;
    if (f->sum && f->opens && job->rows && !rank)
        memset(f->sum, 0, image_floats(job) * sizeof(float));
    find_window(f);
    for (idx j = mine.first; j < mine.end; j++) enter(f, j);
    for (int back = 0; back <= (job->filter.data && f->returning); back++) {
        if (size > 1) team->omp->barrier();
        const idx end = job->filter.data && !back && !f->going ? 0 : job->down->size;
        for (idx r = rank * band; r < end; r += size * band) visit(f, 1, r, back);
        if (size > 1) team->omp->barrier();
        if (back || !job->filter.data) break;
        const Range rows = share_of(job->down->span[1] / job->bin_height, rank, size);
        for (idx j = rows.first; j < rows.end; j++) detect_rows(f, j * job->bin_height);
    }
    if (!f->returning) return;
    while (team->share == A_FRAME && team->added != n) sched_yield();
    for (idx j = mine.first; j < mine.end; j++) leave(f, j);
    if (team->share == A_FRAME) team->added = n + 1;
}

static void work(void *argument) {
    Team *team = argument;
    const Job *job = team->job;
    const idx frames = job->items * job->frames, rank = team->threads > 1 ? team->omp->rank() : 0;
    const idx size = team->threads > 1 ? team->omp->size() : 1;
    Frame f;
    lay_out(team, rank, &f);
    if (team->share == PART_OF_A_FRAME) {
        for (idx n = 0; n < frames; n++) run_frame(team, &f, n, rank, size);
    } else if (team->share == HALF_AN_ITEM) {
        const Range mine = share_of(frames, rank, size);
        for (idx n = mine.first; n < mine.end; n++) run_frame(team, &f, n, 0, 1);
    } else {
        const idx each = team->share == AN_ITEM ? job->frames : 1;
        for (idx first; (first = each * team->taken++) < frames;)
            for (idx n = first; n < first + each; n++) run_frame(team, &f, n, 0, 1);
    }
    if (team->half == job->frames) return;
    if (size > 1) team->omp->barrier();
    const Range mine = share_of(image_floats(job), rank, size);
    for (idx i = mine.first; i < mine.end; i += LANES) {
        vec sum =
            load_some(job->out.x.data + i, mine.end - i) + load_some(team->spare + i, mine.end - i);
        store_some(job->out.x.data + i, sum, mine.end - i);
    }
}

static int within(const idx *indices, idx count, idx size) {
    int inside = 1;
    for (idx i = 0; indices && i < count; i++) inside &= indices[i] >= 0 && indices[i] < size;
    return inside;
}

/* Returns 0 when done, −1 if a window leaves the image, or else the bytes of memory to lend. */
idx sweep(const Job *job, const OpenMP *omp, idx threads, char *memory, idx bytes) {
    if (!within(job->rows, job->frames * job->mask_height, job->image_height) ||
        !within(job->columns, job->frames * job->mask_width, job->image_width))
        return -1;
    Team team = organize(job, threads);
    Frame f;
    idx frames = lay_out(&team, 0, &f);
    idx needed = frames + (team.half < job->frames) * image_floats(job) * sizeof(float);
    if (needed > bytes) return needed;
    team.omp = omp, team.memory = memory, team.spare = (float *)(memory + frames);
    if (team.threads > 1) omp->parallel(work, &team, team.threads, 0);
    else work(&team);
    return 0;
}

typedef struct {
    const Combination *job;
    const OpenMP *omp;
    float *sums;
} Combining;

static void work_on_combination(void *argument) {
    const Combining *team = argument;
    combine_chunks(team->job, team->sums, team->omp->rank(), team->omp->size());
}

/* Returns 0 when done, or else the bytes of memory to lend. */
idx combine(const Combination *job, const OpenMP *omp, idx threads, char *memory, idx bytes) {
    idx needed = 2 * sizeof(float) * job->count * job->items * (job->size / CHUNK + 1);
    if (needed > bytes) return needed;
    Combining team = {job, omp, (float *)memory};
    if (threads > 1 && job->items * job->size >= 2 * SMALL_WORK)
        omp->parallel(work_on_combination, &team, threads, 0);
    else combine_chunks(job, team.sums, 0, 1);
    finish_sums(job, team.sums);
    return 0;
}

#include "step.h"

/* Ask for huge pages for a result that is about to be written, as NumPy does for large arrays.
 * Faulting in ordinary pages takes several times as long as filling them. */
void prefer_huge_pages(uintptr_t start, idx bytes) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 1 << 21, first = (start + page - 1) & -page,
                    end = (start + bytes) & -page;
    if (first < end) madvise((void *)first, end - first, MADV_HUGEPAGE);
#endif
}

#include "spectrogram.h"
#include "phases.h"

/* How many of the wider builds of build.py this processor can run. */
int wider_builds(void) {
#ifdef __x86_64__
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return avx2 + (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"));
#else
    return 0;
#endif
}
