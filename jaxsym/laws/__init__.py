"""Designing a law that holds a plant near a point, and proving it. Nothing here knows of grids."""
