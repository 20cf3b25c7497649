"""The conditional modes, and the approximations about them."""
