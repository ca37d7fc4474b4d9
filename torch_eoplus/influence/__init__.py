"""Curvature products and solves."""
