"""`sp.Laplace`: a Cox process with its latent field integrated out."""
