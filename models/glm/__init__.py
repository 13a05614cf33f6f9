"""Spike trains as Poisson processes whose rates follow covariates (Paninski 2009, §6–10; Sahani 1999, ch. 6)."""
