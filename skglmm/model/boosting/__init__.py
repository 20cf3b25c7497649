"""Trees beside a mixed model: cross-fitted, and weighted by their out-of-fold loss."""
