"""The predecessor operator and its fixpoints, on masks. Nothing here knows of real numbers."""
