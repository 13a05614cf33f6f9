"""The GLM whose terms switch with a hidden Markov state."""
