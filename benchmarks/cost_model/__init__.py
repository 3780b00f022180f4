"""What a step would cost on large GPU clusters."""
