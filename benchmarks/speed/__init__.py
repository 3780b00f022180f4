"""What a step costs beside stock DDP's: time, memory and traffic."""
