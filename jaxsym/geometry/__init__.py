"""Quantizer, axes, grids and sets. Nothing here knows of dynamics."""
