"""Maps of angles, on a lattice, a graph or scattered cells (Smith 2013, ch. 5)."""
