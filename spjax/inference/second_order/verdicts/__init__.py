"""Whether a second-order fit is to be believed."""
