"""Compiled functions, and the cache that hands their code from one process to the next."""
