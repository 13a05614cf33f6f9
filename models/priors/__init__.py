"""Priors that fit any vector or array of weights."""
