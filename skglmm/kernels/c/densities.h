/* The common log densities and their derivatives, without branches so that loops vectorise. */
#pragma once
#include "elementary.h"

enum { POISSON_LOG, BINOMIAL_LOGIT, GAMMA_LOG, NEGATIVE_BINOMIAL_LOG };

/* A row's log density, less terms free of eta, and its first four derivatives. */
typedef struct { double l[5]; } Terms;

INLINE Terms terms_of(int density, double y, double eta, double shape)
{
    if (density == POISSON_LOG) {
        double mean = vector_exp(eta);
        return (Terms){{y * eta - mean, y - mean, -mean, -mean, -mean}};
    }
    if (density == GAMMA_LOG) {
        double ratio = y * vector_exp(-eta);
        return (Terms){{vector_log(ratio) - (ratio - 1), ratio - 1, -ratio, ratio, -ratio}};
    }
    if (density == BINOMIAL_LOGIT) {
        double odds = vector_exp(-fabs(eta)), likelier = 1 / (1 + odds), rarer = odds * likelier;
        double v = rarer * likelier, gap = eta > 0 ? y - 1 : y, tail = eta > 0 ? rarer : -rarer;
        double tilt = eta > 0 ? likelier - rarer : rarer - likelier;
        return (Terms){{gap * eta + vector_log(likelier), gap + tail, -v, v * tilt, v * (6 * v - 1)}};
    }
    double excess = shape * vector_exp(eta), rest = 1 / (1 + excess), share = excess * rest;
    double count = y + 1 / shape, v = count * share * rest;
    return (Terms){{y * eta - count * vector_log(1 + excess), y - count * share, -v,
                    v * (2 * share - 1), v * (6 * share * rest - 1)}};
}

INLINE void fill_terms_of(int density, int first, int last, const double *y, const double *weight,
                          const double *eta, double shape, Index n, double *out, Index stride)
{
#pragma omp simd
    for (Index i = 0; i < n; i++) {
        Terms terms = terms_of(density, y[i], eta[i], shape);
        if (first <= 0) out[i] = weight[i] * terms.l[0];
        if (first <= 1) out[stride + i] = weight[i] * terms.l[1];
        if (last >= 2) out[2 * stride + i] = weight[i] * terms.l[2];
        if (last >= 3) out[3 * stride + i] = weight[i] * terms.l[3];
        if (last >= 4) out[4 * stride + i] = weight[i] * terms.l[4];
    }
}

/* Functions that give the derivatives `first` to `last`, each in its line of `out`. */
typedef void TermFiller(int density, const double *y, const double *weight, const double *eta,
                        double shape, Index n, double *out, Index stride);
#define CASE(name, first, last) \
    case name: fill_terms_of(name, first, last, y, weight, eta, shape, n, out, stride); break;
#define TERMS(first, last) \
    VECTORISED static void fill_terms_##first##_##last( \
        int density, const double *y, const double *weight, const double *eta, double shape, \
        Index n, double *out, Index stride) \
    { \
        switch (density) { \
            CASE(POISSON_LOG, first, last) CASE(BINOMIAL_LOGIT, first, last) \
            CASE(GAMMA_LOG, first, last) CASE(NEGATIVE_BINOMIAL_LOG, first, last) \
        } \
    }
TERMS(0, 1) TERMS(1, 2) TERMS(0, 3) TERMS(0, 4)

/* The slopes of the negative binomial's first three terms in its shape. */
VECTORISED static void fill_shape_slopes(int density, const double *y, const double *weight,
                                         const double *eta, double shape, Index n, double *out,
                                         Index stride)
{
    double inverse = 1 / shape;
#pragma omp simd
    for (Index i = 0; i < n; i++) {
        double mean = vector_exp(eta[i]), inflation = 1 + shape * mean, rest = 1 / inflation;
        double damped = mean * rest, bent = weight[i] * damped * rest;
        out[i] = weight[i] * (vector_log(inflation) * inverse * inverse - (y[i] + inverse) * damped);
        out[stride + i] = (mean - y[i]) * bent;
        out[2 * stride + i] = (2 * (1 + shape * y[i]) * damped - y[i]) * bent;
    }
}
