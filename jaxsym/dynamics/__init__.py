"""Plants, their scalar programs, interval arithmetic and integrators. Nothing here knows of grids."""
