"""Small grids do not share maps unless they are made to."""

from jaxsym.bounds import block_trials, sharing


def forced_sharing(monkeypatch, tolerance=0.3):
    """Returns the list to which each model adds the mask of its cells that a block's map serves."""
    masks, shared = [], sharing.Shared

    def watched(whole, by_block, served):
        masks.append(served)
        return shared(whole, by_block, served)

    monkeypatch.setattr(sharing, "Shared", watched)
    monkeypatch.setattr(sharing, "LEAST_WORK", 0)
    monkeypatch.setattr(sharing, "_SMALLEST_BLOCK", 2)
    monkeypatch.setattr(sharing, "_WIDENING_A_CELL", 1)
    monkeypatch.setattr(sharing, "_COST_OF_A_BLOCK", 0.25)
    monkeypatch.setattr(block_trials, "_TOLERANCE_A_CELL", 1)
    monkeypatch.setattr(block_trials, "_MOST_TOLERANCE", tolerance)
    return masks
