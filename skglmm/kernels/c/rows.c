/* Loops over the rows of one sorted grouping factor, in runs of levels that stay in cache. */
#include "densities.h"

#define RUN_ROWS 512
#define MAX_STEPS 60
#define MAX_EFFECTS 30

VECTORISED double row_terms(const Array *arrays, const double *numbers)
{
    const double *y = arrays[0].data, *own = arrays[1].data, *eta = arrays[2].data;
    Array out = arrays[3];
    double weight[RUN_ROWS];
    for (Index top = 0; top < out.shape[2]; top += RUN_ROWS) {
        Index n = out.shape[2] - top < RUN_ROWS ? out.shape[2] - top : RUN_ROWS;
        fill_weights(own, top, numbers[1], n, weight);
        (out.shape[1] == 5 ? fill_terms_0_4 : fill_terms_0_3)(
            (int)numbers[0], y + top, weight, eta + top, numbers[2], n, line(out, 0, 0) + top,
            out.stride[1]);
    }
    return 0;
}

/* The level after the run that begins at `first`: at least one level, however large. */
INLINE Index run_end(const int64_t *starts, Index first, Index q)
{
    Index end = first + 1;
    while (end < q && starts[end + 1] - starts[first] <= RUN_ROWS) end++;
    return end;
}

INLINE Index longest_run(const int64_t *starts, Index q)
{
    Index longest = RUN_ROWS;
    for (Index g = 0; g < q; g++)
        if (starts[g + 1] - starts[g] > longest) longest = starts[g + 1] - starts[g];
    return longest + 8; /* so that the scratch lines do not share cache sets */
}

/* Scratch for one run: lines of `room` rows, and then values for each level. */
typedef struct {
    Index room, n, levels, *edges;
    double *weight, *eta, *change, *leverage, *residual, *l, *slopes, *z, *a;
    double *u, *step, *inverse, *pivots;
} Run;

#define EACH_ROW(run, g) for (Index i = (run).edges[g]; i < (run).edges[(g) + 1]; i++)
#define EACH(c) for (Index c = 0; c < k; c++)

/* Each level's Newton step on h and D⁻¹. Returns the decrement; `change` gets A step. */
INLINE double prepare_steps(Run r, Index k, double *largest)
{
    double decrement = 0, score[MAX_EFFECTS], d[MAX_EFFECTS * MAX_EFFECTS];
    const double *l1 = r.l + r.room, *l2 = r.l + 2 * r.room;
    for (Index g = 0; g < r.levels; g++) {
        double *inverse = r.inverse + g * k * k, *step = r.step + g * k;
        EACH(c) {
            score[c] = -r.u[g * k + c];
            for (Index e = 0; e <= c; e++) d[c * k + e] = c == e;
        }
        EACH_ROW(r, g) EACH(c) {
            score[c] += l1[i] * r.a[c * r.room + i];
            for (Index e = 0; e <= c; e++)
                d[c * k + e] -= l2[i] * r.a[c * r.room + i] * r.a[e * r.room + i];
        }
        if (k == 1) {
            r.pivots[g] = inverse[0] = 1 / d[0];
        } else {
            invert_cholesky(d, k);
            square_lower(d, inverse, k);
            EACH(c) r.pivots[g * k + c] = d[c * k + c] * d[c * k + c];
        }
        EACH(c) {
            step[c] = 0;
            EACH(e) step[c] += inverse[c * k + e] * score[e];
            decrement += step[c] * score[c];
        }
        EACH_ROW(r, g) {
            double change = 0;
            EACH(c) change += r.a[c * r.room + i] * step[c];
            r.change[i] = change;
        }
    }
    double most = 0;
#pragma omp simd reduction(max : most)
    for (Index i = 0; i < r.n; i++) most = fabs(r.change[i]) > most ? fabs(r.change[i]) : most;
    *largest = most;
    return decrement;
}

/* These densities have |l'''| ≤ |l''|, so h rises along log(1 + δ) / δ of a step that moves no
   predictor by more than δ, and along all of it if δ is small. No line search is needed. */
INLINE void take_steps(Run r, Index k, double largest)
{
    for (Index g = 0; g < r.levels && largest > 1.5; g++) {
        double most = 0;
        EACH_ROW(r, g) most = fabs(r.change[i]) > most ? fabs(r.change[i]) : most;
        if (most <= 1.5) continue;
        double length = log1p(most) / most;
        EACH(c) r.step[g * k + c] *= length;
        EACH_ROW(r, g) r.change[i] *= length;
    }
    for (Index j = 0; j < r.levels * k; j++) r.u[j] += r.step[j];
    for (Index i = 0; i < r.n; i++) r.eta[i] += r.change[i];
}

/* Adds the gradient in Λ, and leaves that in each row's predictor in `residual`, and A s in
   `change`, for the adjoint s. Returns the change in -½ log det D over the remaining step. */
INLINE double follow_modes(Run r, Index k, double *restrict in_root)
{
    const double *l1 = r.l + r.room, *l2 = l1 + r.room, *l3 = l2 + r.room;
    double correction = 0;
    for (Index g = 0; g < r.levels; g++) {
        double *inverse = r.inverse + g * k * k, force[MAX_EFFECTS], adjoint[MAX_EFFECTS];
        EACH(c) force[c] = 0;
        EACH_ROW(r, g) {
            double leverage = 0;
            EACH(c) {
                double solved = 0;
                EACH(e) solved += inverse[c * k + e] * r.a[e * r.room + i];
                leverage += solved * r.a[c * r.room + i];
            }
            r.leverage[i] = leverage;
            EACH(c) force[c] += 0.5 * l3[i] * leverage * r.a[c * r.room + i];
        }
        EACH(c) {
            adjoint[c] = r.step[g * k + c];
            correction += force[c] * adjoint[c];
            EACH(e) adjoint[c] += inverse[c * k + e] * force[e];
        }
        EACH_ROW(r, g) {
            double spread = 0;
            EACH(c) spread += r.a[c * r.room + i] * adjoint[c];
            r.change[i] = spread;
            r.residual[i] = l1[i] + l2[i] * spread + 0.5 * l3[i] * r.leverage[i];
            EACH(c) {
                double solved = 0;
                EACH(e) solved += inverse[c * k + e] * r.a[e * r.room + i];
                r.slopes[c * r.room + i] =
                    r.residual[i] * r.u[g * k + c] + l1[i] * adjoint[c] + l2[i] * solved;
            }
        }
    }
    EACH(e) EACH(c) in_root[e * k + c] += dot(r.z + e * r.room, r.slopes + c * r.room, r.n);
    return correction;
}

enum { VALUE, FIT, DECREMENT, SCORE_SQUARES, ETA_SQUARES, IN_DISPERSION };

INLINE double laplace_of(const Array *arrays, const double *numbers, Run r, Index k)
{
    Array x = arrays[0], z = arrays[4], u = arrays[8];
    const double *y = arrays[1].data, *own = arrays[2].data, *offset = arrays[3].data;
    const double *fixed = arrays[6].data, *root = arrays[7].data, shape = numbers[2];
    const int64_t *starts = arrays[5].data;
    double *in_fixed = arrays[9].data, *in_root = arrays[10].data, *sums = arrays[11].data;
    int density = (int)numbers[0];
    for (Index first = 0, end, q = u.shape[2]; first < q; first = end) {
        end = run_end(starts, first, q);
        Index top = starts[first], n = r.n = starts[end] - top;
        r.levels = end - first;
        for (Index g = 0; g <= r.levels; g++) r.edges[g] = starts[first + g] - top;
        fill_weights(own, top, numbers[1], n, r.weight);
        for (Index i = 0; i < n; i++) r.eta[i] = offset ? offset[top + i] : 0;
        for (Index j = 0; j < x.shape[1]; j++) {
            const double *column = line(x, 0, j) + top, coefficient = fixed[j];
            for (Index i = 0; i < n; i++) r.eta[i] += coefficient * column[i];
        }
        EACH(c) fill_weights(line(z, 0, c), top, 1, n, r.z + c * r.room);
        EACH(c) for (Index i = 0; i < n; i++) {
            double loading = 0;
            EACH(e) loading += r.z[e * r.room + i] * root[e * k + c];
            r.a[c * r.room + i] = loading;
        }
        for (Index g = 0; g < r.levels; g++) EACH(c) {
            double effect = r.u[g * k + c] = line(u, 0, c)[first + g];
            EACH_ROW(r, g) r.eta[i] += r.a[c * r.room + i] * effect;
        }
        double decrement, largest;
        for (int steps = 0;; steps++) {
            fill_terms_1_2(density, y + top, r.weight, r.eta, shape, n, r.l, r.room);
            decrement = prepare_steps(r, k, &largest);
            if (!(decrement < INFINITY) || steps == MAX_STEPS) return 0;
            int is_close = steps && decrement <= numbers[3] * r.levels && largest < 1;
            if (is_close || largest < 3e-11) break;
            take_steps(r, k, largest);
        }
        fill_terms_0_3(density, y + top, r.weight, r.eta, shape, n, r.l, r.room);
        for (Index g = 0; g < r.levels; g++) EACH(c) line(u, 0, c)[first + g] = r.u[g * k + c];
        double fit = total(r.l, n), logs = 0, correction = follow_modes(r, k, in_root);
#pragma omp simd reduction(+ : logs)
        for (Index j = 0; j < r.levels * k; j++) logs += vector_log(r.pivots[j]);
        sums[VALUE] += fit + (decrement + logs - dot(r.u, r.u, r.levels * k)) / 2 + correction;
        sums[FIT] += fit;
        sums[DECREMENT] += decrement;
        sums[SCORE_SQUARES] += dot(r.l + r.room, r.l + r.room, n);
        sums[ETA_SQUARES] += dot(r.eta, r.eta, n);
        for (Index j = 0; j < x.shape[1]; j++) in_fixed[j] += dot(line(x, 0, j) + top, r.residual, n);
        /* For the other densities this is the slope in the logarithm of the weights. */
        if (density == NEGATIVE_BINOMIAL_LOG)
            fill_shape_slopes(y + top, r.weight, r.eta, shape, n, r.l, r.room);
        sums[IN_DISPERSION] += total(r.l, n) + dot(r.l + r.room, r.change, n) +
                               dot(r.l + 2 * r.room, r.leverage, n) / 2;
    }
    return 1;
}

/* Moves u to the modes, and adds up the Laplace approximation and its gradient. 0 if it cannot. */
VECTORISED double laplace(const Array *arrays, const double *numbers)
{
    Index k = arrays[8].shape[1], room = longest_run(arrays[5].data, arrays[8].shape[2]);
    Index edges[RUN_ROWS + 1], each = RUN_ROWS * k;
    if (k > MAX_EFFECTS) return 0;
    double *scratch = malloc(sizeof(double) * ((9 + 3 * k) * room + (3 + k) * each));
    if (!scratch) return OUT_OF_MEMORY;
    double *lines = scratch + 9 * room, *levels = lines + 3 * k * room;
    Run r = {.room = room, .edges = edges, .weight = scratch, .eta = scratch + room,
             .change = scratch + 2 * room, .leverage = scratch + 3 * room,
             .residual = scratch + 4 * room, .l = scratch + 5 * room,
             .slopes = lines, .z = lines + k * room, .a = lines + 2 * k * room,
             .u = levels, .step = levels + each, .pivots = levels + 2 * each,
             .inverse = levels + 3 * each};
    /* A constant k unrolls the loops over the effects. */
    double found = k == 1   ? laplace_of(arrays, numbers, r, 1)
                   : k == 2 ? laplace_of(arrays, numbers, r, 2)
                            : laplace_of(arrays, numbers, r, k);
    free(scratch);
    return found;
}

/* Each level's integrand at each node, and the scores that it weights. */
VECTORISED double integrate(const Array *arrays, const double *numbers)
{
    const double *y = arrays[0].data, *own = arrays[1].data, *centre = arrays[2].data;
    const int64_t *starts = arrays[4].data;
    Array z = arrays[3], loadings = arrays[5], nodes = arrays[6], mass = arrays[7];
    Array scores = arrays[8];
    double *residual = arrays[9].data, *in_dispersion = arrays[10].data, shape = numbers[2];
    Index k = loadings.shape[1], q = mass.shape[2], room = longest_run(starts, q);
    double *weight = malloc(sizeof(double) * 7 * room), *eta = weight + room, *l = eta + room;
    if (!weight) return OUT_OF_MEMORY;
    double *slopes = l + 2 * room, fits[RUN_ROWS];
    int density = (int)numbers[0];
    for (Index first = 0, end; first < q; first = end) {
        end = run_end(starts, first, q);
        Index top = starts[first], n = starts[end] - top;
        fill_weights(own, top, numbers[1], n, weight);
        for (Index m = 0; m < nodes.shape[1]; m++) {
            double *masses = line(mass, 0, m);
            memcpy(eta, centre + top, sizeof(double) * n);
            EACH(c) {
                const double *loading = line(loadings, 0, c) + top, node = line(nodes, 0, m)[c];
                for (Index i = 0; i < n; i++) eta[i] += node * loading[i];
            }
            fill_terms_0_1(density, y + top, weight, eta, shape, n, l, room);
            for (Index g = first; g < end; g++) {
                double fit = 0;
                for (Index i = starts[g] - top; i < starts[g + 1] - top; i++) fit += l[i];
                fits[g - first] = fit;
            }
#pragma omp simd
            for (Index g = first; g < end; g++) {
                double value = vector_exp(masses[g] + fits[g - first]);
                masses[g] = value > 0 ? value : 0; /* a node that overflows holds no mass */
            }
            if (density == NEGATIVE_BINOMIAL_LOG)
                fill_shape_slopes(y + top, weight, eta, shape, n, slopes, room);
            for (Index g = first; g < end; g++) {
                Index from = starts[g] - top, to = masses[g] > 0 ? starts[g + 1] - top : from;
                EACH(c) {
                    const double *column = line(z, 0, c);
                    double sum = 0;
                    for (Index i = from; i < to; i++) sum += l[room + i] * (column ? column[top + i] : 1);
                    line(scores, m, c)[g] = sum * masses[g];
                }
                for (Index i = from; i < to; i++) residual[top + i] += masses[g] * l[room + i];
                if (density != NEGATIVE_BINOMIAL_LOG)
                    in_dispersion[g] += from < to ? masses[g] * fits[g - first] : 0;
                else
                    for (Index i = from; i < to; i++) in_dispersion[g] += masses[g] * slopes[i];
            }
        }
    }
    free(weight);
    return 0;
}
