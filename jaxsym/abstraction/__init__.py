"""Successor boxes of cell and input pairs. Nothing here knows of specifications."""
