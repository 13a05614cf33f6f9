"""Hidden Markov models, and the low-rank chains and trees of Smith (2013, ch. 2)."""
