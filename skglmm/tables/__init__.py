"""Any table, read as named columns of numbers or levels."""
