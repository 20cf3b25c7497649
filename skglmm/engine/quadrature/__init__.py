"""Adaptive Gauss-Hermite quadrature about the conditional modes."""
