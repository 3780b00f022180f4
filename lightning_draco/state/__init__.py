"""Weights, optimizer state and checkpoints, kept equal on all ranks."""
