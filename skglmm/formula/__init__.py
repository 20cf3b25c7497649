"""Formula text → terms; a user's table → clean columns; both → Design."""
