"""What a sharded step costs beside plain FSDP2's: time and memory."""
