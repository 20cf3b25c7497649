/* Lays the rows of a sorted grouping factor out so that sums by level are vector instructions.

   A batch is up to LANES small levels, each in its own lane and padded to the same depth; or one
   large level, spread over all lanes. Levels of similar size should be adjacent. */
#pragma once
#include "arrays.h"

#define LANES 16
#define DEEPEST 64 /* a level with more rows is a batch by itself */

typedef double Lanes[LANES];
typedef struct {
    Index first, levels, top, rows, depth;
    int is_spread;
    Index *slots; /* each row's place among the depth × LANES */
} Batch;

#define ACROSS _Pragma("omp simd") for (int s = 0; s < LANES; s++)
#define DOWN(batch) for (Index j = 0; j < (batch).depth; j++)

/* A depth that holds any batch, and keeps consecutive lines of scratch in different cache sets. */
INLINE Index greatest_depth(const int64_t *starts, Index q)
{
    Index depth = DEEPEST;
    for (Index g = 0; g < q; g++)
        if (starts[g + 1] - starts[g] > depth * LANES) depth = (starts[g + 1] - starts[g]) / LANES + 1;
    return depth | 1;
}

/* Moves on to the next batch, if there is one. */
INLINE int advance(Batch *b, const int64_t *starts, Index q)
{
    if ((b->first += b->levels) == q) return 0;
    const int64_t *own = starts + b->first;
    b->top = own[0], b->levels = b->depth = 0;
    while (b->levels < LANES && b->first + b->levels < q) {
        Index s = b->levels, size = own[s + 1] - own[s], *slots = b->slots + (own[s] - b->top);
        if (size > DEEPEST) break;
        for (Index j = 0; j < size; j++) slots[j] = j * LANES + s;
        b->depth = size > b->depth ? size : b->depth, b->levels++;
    }
    b->levels += b->is_spread = !b->levels;
    b->rows = own[b->levels] - b->top;
    if (b->is_spread) b->depth = (b->rows + LANES - 1) / LANES;
    return 1;
}

/* `scale` times the batch's own `rows`, or times 1 without them; and `padding` elsewhere. */
INLINE void load_rows(Batch b, const double *rows, double scale, double padding, Lanes *lanes)
{
    double *restrict out = (double *)lanes;
    int is_full = b.rows == b.depth * LANES;
    if (!is_full || !rows) DOWN(b) ACROSS lanes[j][s] = is_full ? scale : padding;
    if (b.is_spread)
        for (Index i = 0; i < b.rows; i++) out[i] = rows ? scale * rows[i] : scale;
    else if (rows || !is_full)
        for (Index i = 0; i < b.rows; i++) out[b.slots[i]] = rows ? scale * rows[i] : scale;
}

INLINE void store_rows(Batch b, Lanes *lanes, double *restrict rows)
{
    for (Index i = 0; i < b.rows; i++) rows[i] = ((double *)lanes)[b.is_spread ? i : b.slots[i]];
}

INLINE const double *from_top(Batch b, const double *rows) { return rows ? rows + b.top : NULL; }

INLINE void load_levels(Batch b, const double *levels, Lanes out)
{
    for (int s = 0; s < LANES; s++)
        out[s] = b.is_spread ? levels[b.first] : s < b.levels ? levels[b.first + s] : 0;
}

INLINE void store_levels(Batch b, const Lanes values, double *levels)
{
    for (int s = 0; s < b.levels; s++) levels[b.first + s] = values[s];
}

/* In each lane, its level's sum of p × q × r. */
INLINE void sum_levels(Batch b, Lanes *p, Lanes *q, Lanes *r, Lanes out)
{
    Lanes sums = {0};
    DOWN(b) ACROSS sums[s] += p[j][s] * (q ? q[j][s] : 1) * (r ? r[j][s] : 1);
    double all = b.is_spread ? total(sums, LANES) : 0;
    ACROSS out[s] = b.is_spread ? all : sums[s];
}

/* rows += factor × each lane's value in `by_level` */
INLINE void add_levels(Batch b, Lanes *restrict rows, Lanes *restrict factor, const Lanes by_level)
{
    Lanes own;
    ACROSS own[s] = by_level[s];
    DOWN(b) ACROSS rows[j][s] += factor[j][s] * own[s];
}
