"""Ways to estimate the shift Ĥ·M̄, and the guard on it."""
