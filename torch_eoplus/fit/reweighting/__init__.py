"""The fit for a biased sample: reweight the rows until M̄ is zero, and follow the weights."""
