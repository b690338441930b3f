"""Sweeps and gradients over eta and tau."""
