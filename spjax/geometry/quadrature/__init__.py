"""Where an integral over a domain is evaluated, and with what weights."""
