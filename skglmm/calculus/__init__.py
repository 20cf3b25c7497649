"""Taylor arithmetic and special functions."""
