/* Loops over integers. */
#include "arrays.h"

/* A counting sort: `next` holds each code's first place, and is used up. */
double order_by(const Array *arrays, const double *numbers)
{
    const int64_t *codes = arrays[0].data;
    int64_t *next = arrays[1].data, *order = arrays[2].data;
    for (Index i = 0; i < arrays[0].shape[2]; i++) order[next[codes[i]]++] = i;
    return 0;
}

static int64_t root_of(int64_t *parents, int64_t node)
{
    while (parents[node] != node) node = parents[node] = parents[parents[node]];
    return node;
}

/* Union and find: leaves in `parents`, at first 0, 1, …, the least node that each is linked to. */
double link_up(const Array *arrays, const double *numbers)
{
    const int64_t *left = arrays[0].data, *right = arrays[1].data;
    int64_t *parents = arrays[2].data;
    for (Index i = 0; i < arrays[0].shape[2]; i++) {
        int64_t a = root_of(parents, left[i]), b = root_of(parents, right[i]);
        parents[a > b ? a : b] = a > b ? b : a;
    }
    for (Index node = 0; node < arrays[2].shape[2]; node++) parents[node] = parents[parents[node]];
    return 0;
}
