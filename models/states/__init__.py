"""Hidden states and latent dynamics, on the terms and families of the GLM."""
