"""A formula's latent Gaussian terms: smooths, random effects and fields."""
