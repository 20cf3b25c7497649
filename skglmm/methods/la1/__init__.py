"""The first-order Laplace approximation."""
