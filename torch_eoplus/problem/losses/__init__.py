"""The user's loss as one value a row, and its curvature in the output."""
