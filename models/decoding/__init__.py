"""Decoding a stimulus from corrupted spike trains (Smith 2013, ch. 3)."""
