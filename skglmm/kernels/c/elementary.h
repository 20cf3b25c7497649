/* exp and log without branches, so that loops over them vectorise. */
#pragma once
#include "arrays.h"

#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10

INLINE uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINE double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* 2ᵏ eʳ with |r| ≤ ½ log 2, by eʳ's series. Adding 1.5 × 2⁵² leaves k in the low bits. */
INLINE double vector_exp(double x)
{
    double shifted = x * 1.44269504088896340736 + 0x1.8p52, k = shifted - 0x1.8p52;
    double r = x - k * LN2_HIGH - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    double low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
    double middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
    double high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    double series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
    double value = series * from_bits((bits_of(shifted) + 1023) << 52);
    return x > 709 ? INFINITY : x < -708 ? 0 : value;
}

/* k log 2 + 2 atanh((m - 1) / (m + 1)), for x = 2ᵏ m with m within a factor √2 of 1. */
INLINE double vector_log(double x)
{
    uint64_t moved = bits_of(x) + (bits_of(1.0) - bits_of(0.70710678118654752440));
    double k = from_bits(moved >> 52 | bits_of(0x1p52)) - (0x1p52 + 1023);
    double m = from_bits((moved & 0xFFFFFFFFFFFFF) + bits_of(0.70710678118654752440));
    double s = (m - 1) / (m + 1), t = s * s, t2 = t * t, t4 = t2 * t2;
    double low = 1. / 3 + t * (1. / 5) + t2 * (1. / 7 + t * (1. / 9));
    double high = 1. / 11 + t * (1. / 13) + t2 * (1. / 15 + t * (1. / 17)) + t4 * (1. / 19);
    double value = k * LN2_HIGH + (2 * s + (2 * s * t * (low + t4 * high) + k * LN2_LOW));
    return x < INFINITY ? (x > 0 ? value : -INFINITY) : x;
}
