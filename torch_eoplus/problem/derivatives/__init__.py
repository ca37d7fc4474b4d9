"""Derivatives in θ of the model's outputs and of users' callbacks."""
