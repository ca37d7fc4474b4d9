"""The user's model as a pure function of the selected parameters."""
