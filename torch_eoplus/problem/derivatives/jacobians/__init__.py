"""The Jacobian of one batch's outputs: a general form, and a tuned one that is held by layer."""
