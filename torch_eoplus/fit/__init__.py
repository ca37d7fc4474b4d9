"""One fit, from the trained model to the report. `correct` runs its stages in order."""
