"""What users are told about faults, during a run and after it."""
