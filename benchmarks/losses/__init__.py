"""What a lost rank and its return cost the survivors, beside a restart from a checkpoint."""
