"""Gaussian inputs that a population shares, with or without memory, and their kernels."""
