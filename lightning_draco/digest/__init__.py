"""Bytes to digests: BLAKE3 for what guards the model, and a cheap checksum for what only names a rank."""
