"""The likelihood of a self-exciting process."""
