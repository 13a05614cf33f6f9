"""The low-rank priors as NumPyro distributions, each with the exact posterior that its conjugate data give."""
