"""Quasi-likelihood and pseudo-likelihood on the marginal moments."""
