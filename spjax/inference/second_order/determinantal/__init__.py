"""The second step of a determinantal fit: one scale, within the range where a process exists."""
