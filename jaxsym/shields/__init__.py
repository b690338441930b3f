"""A safety filter with no grid: each input is proved when it is asked for. docs/proofs.md has the argument."""
