/* What every kernel shares. A kernel takes arrays and numbers, and returns one number. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef ptrdiff_t Index;

/* Three axes, the missing ones leading with length 1. The last is contiguous; None has no data. */
typedef struct {
    void *data;
    Index shape[3], stride[2];
} Array;

typedef double Kernel(const Array *arrays, const double *numbers);
Kernel gram, multiply, cross, quadratic, whiten, subtract_pairs, solve_pairs, invert_blocks,
    multiply_blocks, order_by, link_up, row_terms, laplace, integrate, add_leaves, log_gamma_terms, recur,
    gather_precision;

#define OUT_OF_MEMORY (-1.2345e308)

/* Each kernel is compiled several times, and the loader picks the copy that suits the processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif __has_attribute(target_clones)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#endif
#endif
#ifndef VECTORISED
#define VECTORISED
#endif

#ifdef _MSC_VER
#define INLINE static __forceinline
#define restrict __restrict
#else
#define INLINE static inline __attribute__((always_inline))
#endif

INLINE double *line(Array a, Index i, Index j)
{
    return a.data ? (double *)a.data + i * a.stride[0] + j * a.stride[1] : NULL;
}

/* The halves are summed side by side, as one sum would wait for each addition. */
INLINE double dot(const double *a, const double *b, Index n)
{
    Index half = n / 8 * 4;
    double front = 0, back = 0;
#pragma omp simd reduction(+ : front, back)
    for (Index i = 0; i < half; i++) front += a[i] * b[i], back += a[half + i] * b[half + i];
    for (Index i = 2 * half; i < n; i++) back += a[i] * b[i];
    return front + back;
}

INLINE double total(const double *a, Index n)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < n; i++) sum += a[i];
    return sum;
}
