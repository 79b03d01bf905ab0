"""What spjax asks of JAX beyond its stable core, and how work is laid on a backend."""
