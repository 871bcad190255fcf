/* What a step does before and after its sweep, and the same for its backward pass. step/record.py
 * gives the formulas. A sum is made chunk by chunk, whoever takes the chunks. */

enum { FORWARD, OPEN, CLOSE }; /* a whole step; the backward pass before and after its sweep */
enum { MEASURE, SCALE, ADD, TANGENT, GATHER, SHRINK }; /* the passes over memory in those */
enum { BY_LOG_C, BY_LENGTH, BY_PULL, STEP_SUMS };

typedef struct {
    idx phase, items, size;
    double power, least;
    const Job *sweep; /* for a whole step, which fills in its x, its result and any floors */
    const float *floors;
    const float *x, *energy, *length, *pull, *diagonal, *reciprocal;
    const float *new_x, *new_energy, *by_new_x, *by_new_y, *by_new_energy;
    const float *y;
    float *image;   /* the new y; the tangent; or the gradient of y */
    float *to_x;    /* the slope and then the new x; or the gradient of x */
    float *numbers; /* the new energy; or the gradients of the energy, the length and the pull */
    float *to_diagonal;
} Step;

typedef struct {
    const Step *job;
    const OpenMP *omp;
    int pass;
    idx chunks;
    float *sums;   /* for each item and chunk */
    float *shrink; /* for each item */
} Stepping;

INLINE void step_chunk(const Stepping *team, int pass, idx item, idx n, int whole) {
    const Step job = *team->job;
    const idx first = n * CHUNK, end = least(first + CHUNK, job.size), start = 2 * item * job.size;
    const float *after = job.phase == FORWARD ? job.numbers : job.new_energy;
    const float factor = pass == MEASURE ? 1 : __builtin_sqrtf(job.energy[item] / after[item]);
    const vec c = splat(factor), over_c = splat(1 / factor), pull = splat(job.pull[item]);
    const vec keep = (1 - pull) * over_c, push = splat(-job.length[item]);
    const vec shrink = splat(pass == SHRINK ? team->shrink[item] : 0);
    vec sums[STEP_SUMS] = {ZERO};
#define READ(p) read_pixels((p) + start, i, end, whole)
#define WRITE(p, a) write_pixels((p) + start, i, end, whole, a, 1)
#define REALS(p) read_reals(p, i, end, whole)
#define WRITE_REALS(p, a) store_some((p) + i, REORDER(a), whole ? LANES : end - i)
    for (idx i = first; i < end; i += LANES) {
        const cvec y = pass == TANGENT ? (cvec){ZERO, ZERO} : READ(pass == ADD ? job.image : job.y);
        if (pass == MEASURE) sums[0] += REALS(job.diagonal) * dot(y, y);
        if (pass == SCALE) WRITE(job.image, scale(c, y));
        if (pass == ADD) {
            cvec between = add(y, scale(1 - pull, sub(scale(over_c, READ(job.x)), y)));
            WRITE(job.to_x, add(between, scale(push * REALS(job.reciprocal), READ(job.to_x))));
        }
        if (pass == TANGENT) WRITE(job.image, scale(push * REALS(job.reciprocal), READ(job.by_new_x)));
        if (pass == GATHER) {
            const cvec x = READ(job.x), by_x = READ(job.by_new_x), to_x = scale(keep, by_x);
            const cvec by_y = add(add(READ(job.image), READ(job.by_new_y)), scale(pull, by_x));
            WRITE(job.to_x, to_x);
            WRITE(job.image, by_y);
            sums[BY_LOG_C] += dot(by_y, y) - dot(to_x, x);
            if (!job.new_x) continue;
            const cvec gap = sub(y, scale(over_c, x));
            const vec moved = dot(by_x, add(sub(READ(job.new_x), y), scale(1 - pull, gap)));
            sums[BY_LENGTH] += moved, sums[BY_PULL] += dot(by_x, gap);
            if (!job.to_diagonal) continue;
            const vec total = (item ? REALS(job.to_diagonal) : ZERO) - REALS(job.reciprocal) * moved;
            WRITE_REALS(job.to_diagonal, total);
        }
        if (pass == SHRINK) {
            const cvec less = scale(2 * shrink * REALS(job.diagonal), y);
            WRITE(job.image, scale(c, sub(READ(job.image), less)));
            if (!job.to_diagonal) continue;
            const vec total = REALS(job.to_diagonal) - shrink * dot(y, y);
            WRITE_REALS(job.to_diagonal, total);
        }
    }
#undef READ
#undef WRITE
#undef REALS
#undef WRITE_REALS
    for (int k = 0; (pass == MEASURE || pass == GATHER) && k < STEP_SUMS; k++)
        team->sums[(item * team->chunks + n) * STEP_SUMS + k] = total(sums[k]);
}

/* Share `rank` of `size` of a pass. The items add to the diagonal's gradient in their order. */
static void step_chunks(const Stepping *team, idx rank, idx size) {
    const Step *job = team->job;
    const int by_item = job->items % size == 0 && !job->to_diagonal;
    const Range items = by_item ? share_of(job->items, rank, size) : (Range){0, job->items};
    const Range mine = by_item ? (Range){0, team->chunks} : share_of(team->chunks, rank, size);
    for (idx item = items.first; item < items.end; item++)
        for (idx n = mine.first; n < mine.end; n++) {
            const int whole = least((n + 1) * CHUNK, job->size) % LANES == 0;
#define PASS(p)                                                                                    \
    if (team->pass == p && whole) step_chunk(team, p, item, n, 1);
            PASS(MEASURE) PASS(SCALE) PASS(ADD) PASS(TANGENT) PASS(GATHER) PASS(SHRINK)
            if (!whole) step_chunk(team, team->pass, item, n, 0);
        }
}

static void work_on_step(void *argument) {
    const Stepping *team = argument;
    step_chunks(team, team->omp->rank(), team->omp->size());
}

static void run_pass(Stepping *team, int pass, idx threads) {
    team->pass = pass;
    if (threads > 1) team->omp->parallel(work_on_step, team, threads, 0);
    else step_chunks(team, 0, 1);
}

static double step_sum(const Stepping *team, idx item, int k) {
    double sum = 0;
    const float *own = team->sums + item * team->chunks * STEP_SUMS + k;
    for (idx n = 0; n < team->chunks; n++) sum += own[n * STEP_SUMS];
    return sum;
}

/* Returns what `sweep` does. */
idx step(const Step *job, const OpenMP *omp, idx threads, char *memory, idx bytes) {
    const idx items = job->items, chunks = (job->size + CHUNK - 1) / CHUNK;
    const idx needed = sizeof(float) * items * (1 + chunks * STEP_SUMS);
    if (needed > bytes) return needed;
    Stepping team = {job, omp, .chunks = chunks, (float *)memory + items, (float *)memory};
    const idx offered = threads;
    if (items * job->size < SMALL_WORK) threads = 1;
    if (job->phase == OPEN) run_pass(&team, TANGENT, threads);
    if (job->phase == FORWARD) {
        run_pass(&team, MEASURE, threads);
        for (idx i = 0; i < items; i++) { /* energy/c² is the geometric mean of the two energies */
            const double of_x = job->energy[i], of_y = step_sum(&team, i, 0) + job->least;
            job->numbers[i] = job->power ? __builtin_sqrt(of_x * of_y) : of_x;
        }
        run_pass(&team, SCALE, threads);
        Job slope = *job->sweep;
        slope.x.data = job->image, slope.out.x.data = job->to_x;
        if (job->floors) slope.constants[FLOOR] = (Number){job->floors, 1};
        const idx trouble = sweep(&slope, omp, offered, memory, bytes);
        if (trouble) return trouble;
        run_pass(&team, ADD, threads);
    }
    if (job->phase == CLOSE) {
        run_pass(&team, GATHER, threads);
        for (idx i = 0; i < items; i++) {
            const double by_new = (double)job->by_new_energy[i] * job->new_energy[i];
            const double by_ratio = job->power * (step_sum(&team, i, BY_LOG_C) - 2 * by_new);
            team.shrink[i] = by_ratio / job->new_energy[i];
            job->numbers[i] = (by_ratio + by_new) / job->energy[i];
            job->numbers[items + i] = step_sum(&team, i, BY_LENGTH) / job->length[i];
            job->numbers[2 * items + i] = step_sum(&team, i, BY_PULL);
        }
        run_pass(&team, SHRINK, threads);
    }
    return 0;
}
