"""Weights under a Gaussian likelihood: sparse regression, and synapses on a dendritic tree (Smith 2013, ch. 4)."""
