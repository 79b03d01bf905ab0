"""First-order fits of a formula with smooths, random effects or fields."""
