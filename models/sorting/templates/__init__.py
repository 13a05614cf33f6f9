"""The voltage as a sum of scaled templates in Gaussian noise."""
