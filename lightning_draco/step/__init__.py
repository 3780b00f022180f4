"""What one training step needs beyond Lightning's own."""
