/* Sparse and small dense algebra. A missing array of values stands for ones. */
#include "arrays.h"

#define CHUNK 256
#define LANES 4

/* Adds lane j of row i to targets[j][index[i]]. A run of one index is summed in registers. */
INLINE void scatter(double lanes[LANES][CHUNK], double **targets, int count, const int64_t *index,
                    Index n)
{
    if (n > 8 && index[0] != index[1] && index[3] != index[4] && index[7] != index[8]) {
        for (int j = 0; j < count; j++)
            for (Index i = 0; i < n; i++) targets[j][index[i]] += lanes[j][i];
        return;
    }
    for (Index i = 0; i < n;) {
        int64_t cell = index[i];
        double sums[LANES] = {0};
        do
            for (int j = 0; j < LANES; j++) sums[j] += lanes[j][i];
        while (++i < n && index[i] == cell);
        for (int j = 0; j < count; j++) targets[j][cell] += sums[j];
    }
}

VECTORISED double cross(const Array *arrays, const double *numbers)
{
    Array left = arrays[0], right = arrays[1], out = arrays[4];
    const double *weights = arrays[2].data;
    Index rows = arrays[3].shape[2], is_symmetric = numbers[0] != 0;
    double lanes[LANES][CHUNK] = {{0}}, *targets[LANES];
    for (Index top = 0; top < rows; top += CHUNK) {
        Index n = rows - top < CHUNK ? rows - top : CHUNK;
        const int64_t *index = (int64_t *)arrays[3].data + top;
        int count = 0;
        for (Index a = 0; a < out.shape[0]; a++)
            for (Index c = 0; c < (is_symmetric ? a + 1 : out.shape[1]); c++) {
                const double *p = line(left, 0, a), *q = line(right, 0, c);
                for (Index i = 0; i < n; i++)
                    lanes[count][i] =
                        (weights ? weights[top + i] : 1) * (p ? p[top + i] : 1) * (q ? q[top + i] : 1);
                targets[count++] = line(out, a, c);
                if (count == LANES) scatter(lanes, targets, LANES, index, n), count = 0;
            }
        if (count) scatter(lanes, targets, count, index, n);
    }
    for (Index a = 0; a < out.shape[0] && is_symmetric; a++)
        for (Index c = 0; c < a; c++)
            memcpy(line(out, c, a), line(out, a, c), sizeof(double) * out.shape[2]);
    return 0;
}

VECTORISED double quadratic(const Array *arrays, const double *numbers)
{
    Array left = arrays[0], right = arrays[1], blocks = arrays[2];
    const int64_t *index = arrays[3].data;
    double *restrict out = arrays[4].data;
    Index is_symmetric = numbers[1] != 0;
    for (Index a = 0; a < blocks.shape[0]; a++)
        for (Index c = 0; c < (is_symmetric ? a + 1 : blocks.shape[1]); c++) {
            const double *p = line(left, 0, a), *q = line(right, 0, c), *cells = line(blocks, a, c);
            double factor = is_symmetric && c < a ? 2 * numbers[0] : numbers[0];
            for (Index i = 0; i < arrays[3].shape[2]; i++)
                out[i] += factor * cells[index[i]] * (p ? p[i] : 1) * (q ? q[i] : 1);
        }
    return 0;
}

VECTORISED double multiply(const Array *arrays, const double *numbers)
{
    Array blocks = arrays[0], vectors = arrays[3], out = arrays[4];
    const int64_t *rows = arrays[1].data, *columns = arrays[2].data;
    double lanes[LANES][CHUNK] = {{0}}, gathered[CHUNK], *targets[LANES];
    for (Index top = 0; top < blocks.shape[2]; top += CHUNK) {
        Index n = blocks.shape[2] - top < CHUNK ? blocks.shape[2] - top : CHUNK;
        int count = 0;
        for (Index b = 0; b < out.shape[0] && !rows; b++)
            for (Index c = 0; c < blocks.shape[1]; c++) {
                const double *vector = line(vectors, b, c), *own = columns ? gathered : vector + top;
                for (Index i = 0; i < n && columns; i++) gathered[i] = vector[columns[top + i]];
                for (Index a = 0; a < blocks.shape[0]; a++) {
                    double *restrict target = line(out, b, a) + top, *values = line(blocks, a, c) + top;
                    for (Index i = 0; i < n; i++) target[i] += values[i] * own[i];
                }
            }
        for (Index b = 0; b < out.shape[0] && rows; b++)
            for (Index a = 0; a < blocks.shape[0]; a++) {
                memset(lanes[count], 0, sizeof lanes[0]);
                for (Index c = 0; c < blocks.shape[1]; c++) {
                    const double *values = line(blocks, a, c) + top, *vector = line(vectors, b, c);
                    for (Index i = 0; i < n; i++) lanes[count][i] += values[i] * vector[columns[top + i]];
                }
                targets[count++] = line(out, b, a);
                if (count == LANES) scatter(lanes, targets, LANES, rows + top, n), count = 0;
            }
        if (count) scatter(lanes, targets, count, rows + top, n);
    }
    return 0;
}

/* x diag(weights) x', four products at a time, over chunks that stay in cache. */
VECTORISED double gram(const Array *arrays, const double *numbers)
{
    Array x = arrays[0], out = arrays[2];
    const double *weights = arrays[1].data;
    Index p = x.shape[1];
    double own[CHUNK];
    for (Index top = 0; top < x.shape[2]; top += CHUNK) {
        Index n = x.shape[2] - top < CHUNK ? x.shape[2] - top : CHUNK;
        for (Index a = 0; a < p; a++) {
            const double *column = line(x, 0, a) + top;
            for (Index i = 0; i < n; i++) own[i] = column[i] * (weights ? weights[top + i] : 1);
            for (Index c = 0; c <= a; c += 4) {
                const double *other[4];
                double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
                for (Index j = 0; j < 4; j++) other[j] = line(x, 0, c + j <= a ? c + j : a) + top;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
                for (Index i = 0; i < n; i++) {
                    s0 += own[i] * other[0][i], s1 += own[i] * other[1][i];
                    s2 += own[i] * other[2][i], s3 += own[i] * other[3][i];
                }
                double sums[4] = {s0, s1, s2, s3};
                for (Index j = 0; j < 4 && c + j <= a; j++)
                    line(out, 0, c + j)[a] = line(out, 0, a)[c + j] += sums[j];
            }
        }
    }
    return 0;
}

/* For a stack by (row, column, level) of blocks LL': each L⁻¹, and each inverse. */
VECTORISED double whiten(const Array *arrays, const double *numbers)
{
    Array blocks = arrays[0], w = arrays[1], inverse = arrays[2], lower = inverse;
    Index k = blocks.shape[0], q = blocks.shape[2];
#define AT(stack, a, c) ((double *)stack.data)[(a) * stack.stride[0] + (c) * stack.stride[1] + g]
#define LEVELS _Pragma("omp simd") for (Index g = top; g < end; g++)
    for (Index top = 0, end; top < q; top = end) {
        end = q - top < CHUNK ? q : top + CHUNK;
        for (Index a = 0; a < k; a++) {
            for (Index c = 0; c <= a; c++) {
                LEVELS AT(lower, a, c) = AT(blocks, a, c);
                for (Index e = 0; e < c; e++) LEVELS AT(lower, a, c) -= AT(lower, a, e) * AT(lower, c, e);
                if (c < a) LEVELS AT(lower, a, c) *= AT(w, c, c);
            }
            LEVELS AT(w, a, a) = AT(lower, a, a) > 0 ? 1 / sqrt(AT(lower, a, a)) : NAN;
            for (Index c = 0; c < a; c++) {
                LEVELS AT(w, a, c) = AT(w, c, a) = 0;
                for (Index e = c; e < a; e++) LEVELS AT(w, a, c) -= AT(lower, a, e) * AT(w, e, c);
                LEVELS AT(w, a, c) *= AT(w, a, a);
            }
        }
        for (Index a = 0; a < k; a++)
            for (Index c = 0; c <= a; c++) {
                LEVELS AT(inverse, a, c) = 0;
                for (Index e = a; e < k; e++) LEVELS AT(inverse, a, c) += AT(w, e, a) * AT(w, e, c);
                LEVELS AT(inverse, c, a) = AT(inverse, a, c);
            }
    }
    return 0;
}

/* Replaces the lower triangle of a k × k matrix LL' by L⁻¹. NaN unless it is positive definite. */
INLINE void invert_cholesky(double *m, Index k)
{
    for (Index i = 0; i < k; i++)
        for (Index j = 0; j <= i; j++) {
            double rest = m[i * k + j];
            for (Index c = 0; c < j; c++) rest -= m[i * k + c] * m[j * k + c];
            m[i * k + j] = j < i ? rest * m[j * k + j] : rest > 0 ? 1 / sqrt(rest) : NAN;
        }
    for (Index i = 1; i < k; i++)
        for (Index j = 0; j < i; j++) {
            double sum = 0;
            for (Index c = j; c < i; c++) sum += m[i * k + c] * m[c * k + j];
            m[i * k + j] = -sum * m[i * k + i];
        }
}

/* The whole of W'W, for a lower triangle W. */
INLINE void square_lower(const double *w, double *out, Index k)
{
    for (Index i = 0; i < k; i++)
        for (Index j = 0; j <= i; j++) {
            double sum = 0;
            for (Index c = i; c < k; c++) sum += w[c * k + i] * w[c * k + j];
            out[i * k + j] = out[j * k + i] = sum;
        }
}

/* Square blocks lie one after another. Inverts each from its lower triangle; the log det of all. */
VECTORISED double invert_blocks(const Array *arrays, const double *numbers)
{
    const int64_t *sizes = arrays[0].data;
    double *block = arrays[1].data, *inverse = arrays[2].data, log_det = 0;
    for (Index b = 0; b < arrays[0].shape[2]; b++) {
        Index k = sizes[b];
        invert_cholesky(block, k);
        square_lower(block, inverse, k);
        for (Index a = 0; a < k; a++) log_det -= 2 * log(block[a * k + a]);
        block += k * k, inverse += k * k;
    }
    return log_det;
}

VECTORISED double multiply_blocks(const Array *arrays, const double *numbers)
{
    const int64_t *sizes = arrays[0].data;
    for (Index v = 0; v < arrays[2].shape[1]; v++) {
        const double *block = arrays[1].data, *vector = line(arrays[2], 0, v);
        double *out = line(arrays[3], 0, v);
        for (Index b = 0; b < arrays[0].shape[2]; vector += sizes[b++])
            for (Index a = 0; a < sizes[b]; a++, block += sizes[b]) {
                double sum = 0;
                for (Index c = 0; c < sizes[b]; c++) sum += block[c] * vector[c];
                *out++ = sum;
            }
    }
    return 0;
}

/* Both loops below visit each pair of entries i ≥ j on one level of F. The pair's place in the
   lower triangle of S is lines[i] + ranks[j], as the ranks rise within a level. */
#define EACH_ENTRY \
    Array entries = arrays[0]; \
    const int64_t *starts = arrays[1].data, *lines = arrays[2].data, *ranks = arrays[3].data; \
    for (Index g = 0; g + 1 < arrays[1].shape[2]; g++) \
        for (Index first = starts[g], i = first; i < starts[g + 1]; i++)

/* It skips the lines of S whose rank has the given parity, which another thread may take. */
VECTORISED double subtract_pairs(const Array *arrays, const double *numbers)
{
    EACH_ENTRY {
        if ((ranks[i] & 1) == numbers[0]) continue;
        double *restrict cells = (double *)arrays[4].data + lines[i];
        Index a = entries.shape[1] % 2;
        const double *p = line(entries, 0, 0), only = p[i];
        for (Index j = first; a && j <= i; j++) cells[ranks[j]] -= only * p[j];
        for (; a < entries.shape[1]; a += 2) {
            const double *p = line(entries, 0, a), *q = line(entries, 0, a + 1), pi = p[i], qi = q[i];
            for (Index j = first; j <= i; j++) cells[ranks[j]] -= pi * p[j] + qi * q[j];
        }
    }
    return 0;
}

VECTORISED double solve_pairs(const Array *arrays, const double *numbers)
{
    double gathered[CHUNK];
    EACH_ENTRY {
        const double *cells = (double *)arrays[4].data + lines[i];
        for (Index a = 0; a < entries.shape[1]; a++)
            line(arrays[5], 0, a)[i] = line(entries, 0, a)[i] * cells[ranks[i]];
        for (Index top = first; top < i; top += CHUNK) {
            Index n = i - top < CHUNK ? i - top : CHUNK;
            for (Index j = 0; j < n; j++) gathered[j] = cells[ranks[top + j]];
            for (Index a = 0; a < entries.shape[1]; a++) {
                const double *values = line(entries, 0, a), own = values[i];
                double *restrict solved = line(arrays[5], 0, a), sum = 0;
#pragma omp simd reduction(+ : sum)
                for (Index j = 0; j < n; j++) {
                    sum += gathered[j] * values[top + j];
                    solved[top + j] += gathered[j] * own;
                }
                solved[i] += sum;
            }
        }
    }
    return 0;
}
