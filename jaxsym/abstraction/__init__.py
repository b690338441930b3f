"""A table of successor cells for each cell and input. Nothing here knows of specifications."""
