"""Who votes, what they say, and when a value counts. Nothing here knows Lightning or `torch.distributed`."""
