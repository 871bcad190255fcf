/* Phases from their differences. operators/phase_integration.py holds the twin, and explains it.
 *
 * Bins hold angles in turns. Regions and their links hold phasors, which need no trigonometry
 * from one round to the next. */

#include <math.h>

#define TURN 6.28318530717958647692f

/* The arguments of a call, in the order in which native_phases.py packs them. */
typedef struct {
    idx items, bins, frames, doublings, rounds;
    double weakest, silent;
    const float *loudness, *in_time, *in_frequency;
    float *out;
} Integration;

typedef struct {
    float re, im;
} Phasor;

/* The higher region must turn against the lower by the angle of `sum`. */
typedef struct {
    int32_t low, high;
    Phasor sum;
} Link;

typedef struct {
    int32_t top;
    float angle; /* less that of the top */
} Bin;

typedef struct {
    int32_t parent, number, best, place;
    Phasor turn; /* against the parent */
} Region;

/* What has become of one of the first regions. */
typedef struct {
    int32_t region;
    Phasor turn;
} Fate;

/* Bytes for each bin: at worst it is a region, with two links that are held twice. */
#define PHASE_BYTES (2 * sizeof(Bin) + 4 * sizeof(Link) + sizeof(Region) + sizeof(Fate))

INLINE Phasor turned(Phasor a, Phasor b) {
    return (Phasor){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Phasor reversed(Phasor a) { return (Phasor){a.re, -a.im}; }
INLINE float strength(Link a) { return a.sum.re * a.sum.re + a.sum.im * a.sum.im; }
INLINE float fraction(float angle) { return angle - (float)(idx)angle; }

INLINE Link link_between(int32_t first, int32_t second, Phasor sum) {
    return first < second ? (Link){first, second, sum} : (Link){second, first, reversed(sum)};
}

/* A key by which the louder bin wins, and then the higher direction. */
INLINE int32_t loudness_key(const float *loudness, int direction) {
    int32_t bits;
    memcpy(&bits, loudness, sizeof bits);
    return (bits & INT32_MAX & ~7) | direction;
}

/* Point each bin to the loudest of itself and its four neighbours. */
static void point_uphill(const Integration *job, Bin *bins) {
    const idx frames = job->frames, moves[8] = {-1, -frames, 1, frames};
    for (idx f = 0, i = 0; f < job->bins; f++)
        for (idx t = 0; t < frames; t++, i++) {
            const int inside[4] = {t > 0, f > 0, t + 1 < frames, f + 1 < job->bins};
            int32_t best = loudness_key(job->loudness + i, 7);
            float steps[8] = {0};
            UNROLL
            for (int d = 0; d < 4; d++) {
                if (!inside[d]) continue;
                const int32_t key = loudness_key(job->loudness + i + moves[d], d);
                const idx earlier = d < 2 ? i + moves[d] : i;
                const float step = d & 1 ? job->in_frequency[earlier] : job->in_time[earlier - f];
                best = key > best ? key : best, steps[d] = d < 2 ? step : -step;
            }
            bins[i] = (Bin){i + moves[best & 7], steps[best & 7] * (1 / TURN)};
        }
}

/* List the links between neighbouring bins under different tops, and return their number. */
static idx find_borders(const Integration *job, const Bin *bins, const Bin *numbers, Link *links) {
    const float *loudness = job->loudness, weakest = job->weakest, silent = job->silent;
    idx count = 0;
    for (int across = 0; across < 2; across++)
        for (idx f = 0; f < job->bins - across; f++)
            for (idx i = f * job->frames; i < (f + 1) * job->frames - !across; i++) {
                const idx j = i + (across ? job->frames : 1);
                const Bin a = bins[i], b = bins[j];
                const float peak = loudness[a.top] < loudness[b.top] ? loudness[a.top] : loudness[b.top];
                const float weight = loudness[i] * loudness[j];
                const float step = across ? job->in_frequency[i] : job->in_time[i - f];
                /* Written in any case, since a branch here would be mispredicted. */
                links[count] = (Link){a.top, b.top, {weight, step * (1 / TURN) + a.angle - b.angle}};
                count += (a.top != b.top) & (weight > weakest * peak * peak) & (weight > silent);
            }
    for (idx k = 0; k < count; k++) {
        const Link raw = links[k];
        const float weight = raw.sum.re, angle = TURN * fraction(raw.sum.im);
        const Phasor sum = {weight * cosf(angle), weight * sinf(angle)};
        links[k] = link_between(numbers[raw.low].top, numbers[raw.high].top, sum);
    }
    return count;
}

/* Add up the links of each pair of regions, and return how many are left. */
static idx merge_links(Link *links, idx count, Link *sorted, Region *regions, idx size) {
    for (idx r = 0; r < size; r++) regions[r].number = 0, regions[r].place = -1;
    for (idx k = 0; k < count; k++) regions[links[k].low].number++;
    for (idx r = 0, end = 0; r < size; r++) regions[r].number = end += regions[r].number;
    for (idx k = count; k--;) sorted[--regions[links[k].low].number] = links[k];
    idx merged = 0;
    for (idx k = 0; k < count; k++) {
        const Link link = sorted[k];
        int32_t *place = &regions[link.high].place;
        if (*place < 0 || links[*place].low != link.low) links[*place = merged++] = link;
        else links[*place].sum.re += link.sum.re, links[*place].sum.im += link.sum.im;
    }
    return merged;
}

/* A strict order, so that the only circles are pairs of regions that choose each other. */
INLINE int is_stronger(Link a, Link b) {
    const float first = strength(a), second = strength(b);
    return first != second ? first > second : a.low != b.low ? a.low > b.low : a.high > b.high;
}

/* Join each region to its strongest neighbour, and return how many are left. Each then holds
 * its root's new number, and its turn against that root. */
static idx join_regions(const Link *links, idx count, Region *regions, idx size, float silent) {
    for (idx r = 0; r < size; r++) regions[r] = (Region){r, 0, -1, 0, {1, 0}};
    for (idx k = 0; k < count; k++) {
        if (!(fabsf(links[k].sum.re) + fabsf(links[k].sum.im) > silent)) continue;
        int32_t *ends[] = {&regions[links[k].low].best, &regions[links[k].high].best};
        for (int e = 0; e < 2; e++)
            if (*ends[e] < 0 || is_stronger(links[k], links[*ends[e]])) *ends[e] = k;
    }
    for (idx r = 0; r < size; r++) {
        if (regions[r].best < 0) continue;
        const Link link = links[regions[r].best];
        if (r == link.low && regions[link.high].best == regions[r].best) continue;
        const float norm = sqrtf(strength(link));
        const Phasor turn = {link.sum.re / norm, link.sum.im / norm};
        regions[r].parent = r == link.low ? link.high : link.low;
        regions[r].turn = r == link.low ? reversed(turn) : turn;
    }
    for (int moved = 1, doublings = 0; moved && doublings < 32; doublings++) {
        moved = 0;
        for (idx r = 0; r < size; r++) {
            const Region above = regions[regions[r].parent];
            moved |= above.parent != regions[r].parent;
            regions[r].parent = above.parent, regions[r].turn = turned(regions[r].turn, above.turn);
        }
    }
    idx roots = 0;
    for (idx r = 0; r < size; r++)
        if (regions[r].parent == r) regions[r].number = roots++;
    for (idx r = 0; r < size; r++) regions[r].number = regions[regions[r].parent].number;
    return roots;
}

/* The links between the joined regions; returns their number. */
static idx renew_links(Link *links, idx count, const Region *regions) {
    idx open = 0;
    for (idx k = 0; k < count; k++) {
        const Region low = regions[links[k].low], high = regions[links[k].high];
        const Phasor sum = turned(links[k].sum, turned(low.turn, reversed(high.turn)));
        links[open] = link_between(low.number, high.number, sum);
        open += low.number != high.number;
    }
    return open;
}

static void integrate_item(const Integration *job, char *memory) {
    const idx area = job->bins * job->frames;
    Bin *bins = (Bin *)memory, *spare = bins + area;
    Link *links = (Link *)(spare + area), *sorted = links + 2 * area;
    Region *regions = (Region *)(sorted + 2 * area);
    Fate *fates = (Fate *)(regions + area);

    point_uphill(job, bins);
    for (idx n = 0; n < job->doublings; n++) {
        Bin *from = bins;
        bins = spare, spare = from;
        for (idx i = 0; i < area; i++) {
            const Bin above = from[from[i].top];
            bins[i] = (Bin){above.top, fraction(from[i].angle + above.angle)};
        }
    }
    Bin *numbers = spare; /* of the region that each top begins */
    idx tops = 0;
    memset(numbers, 0, area * sizeof(Bin));
    for (idx i = 0; i < area; i++) numbers[bins[i].top].top = 1;
    for (idx i = 0; i < area; i++) tops += numbers[i].top, numbers[i].top = tops - 1;

    idx count = find_borders(job, bins, numbers, links), size = tops;
    for (idx r = 0; r < tops; r++) fates[r] = (Fate){r, {1, 0}};
    for (idx round = 0; round < job->rounds && count; round++) {
        count = merge_links(links, count, sorted, regions, size);
        size = join_regions(links, count, regions, size, job->silent);
        count = renew_links(links, count, regions);
        for (idx r = 0; r < tops; r++) {
            const Region now = regions[fates[r].region];
            fates[r] = (Fate){now.number, turned(fates[r].turn, now.turn)};
        }
    }
    float *angles = (float *)regions;
    for (idx r = 0; r < tops; r++) angles[r] = atan2f(fates[r].turn.im, fates[r].turn.re);
    for (idx i = 0; i < area; i++)
        job->out[i] = TURN * bins[i].angle + angles[numbers[bins[i].top].top];
}

typedef struct {
    const Integration *job;
    const OpenMP *omp;
    idx threads;
    char *memory;
    _Atomic idx taken;
} Integrating;

static void work_on_phases(void *argument) {
    Integrating *team = argument;
    const idx area = team->job->bins * team->job->frames;
    char *memory = team->memory + area * PHASE_BYTES * (team->threads > 1 ? team->omp->rank() : 0);
    for (idx n; (n = team->taken++) < team->job->items;) {
        Integration item = *team->job;
        item.loudness += n * area, item.out += n * area;
        item.in_time += n * (area - item.bins), item.in_frequency += n * (area - item.frames);
        integrate_item(&item, memory);
    }
}

/* Returns 0 when done, or else the bytes of memory to lend. */
idx phases(const Integration *job, const OpenMP *omp, idx threads, char *memory, idx bytes) {
    Integrating team = {.job = job, .omp = omp, .threads = least(threads, job->items), .memory = memory};
    const idx needed = team.threads * job->bins * job->frames * PHASE_BYTES;
    if (needed > bytes) return needed;
    if (team.threads > 1) omp->parallel(work_on_phases, &team, team.threads, 0);
    else work_on_phases(&team);
    return 0;
}
