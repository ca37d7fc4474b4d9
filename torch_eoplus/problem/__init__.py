"""Model, loss and data as pure functions of θ, and sums over rows."""
