"""Fits in which runs or rows have unknowns of their own: random effects, and the true values of measured inputs."""
