"""Laplace's method for an LGCP's field, which never forms a matrix of its cells."""
