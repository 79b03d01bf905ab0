"""Multitype Gibbs fits whose time and memory follow the blocks of the information matrix."""
