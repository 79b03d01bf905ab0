"""Two-step fits of clusters whose pairs are a distance and a lag apart."""
