"""A safety filter with no grid: each input is proved when it is asked for. docs/shields.md has the argument."""
