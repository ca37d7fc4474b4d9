"""The user's rows: reading them as batches, and sums over them across ranks."""
