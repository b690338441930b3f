"""Where the states of a cell can be after a hold, as boxes of real numbers."""
