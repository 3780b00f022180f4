"""Loaders and random numbers that are the same on all replicas of a shard."""
