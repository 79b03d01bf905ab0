"""The public calls. They check input, pick defaults, enable float64 and give warnings."""
