"""What the public calls return: plain data, and methods that read it."""
