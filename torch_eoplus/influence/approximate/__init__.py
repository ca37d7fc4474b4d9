"""An inverse of the curvature from sampled lines and Kronecker factors, and a check of it."""
