"""Messages between ranks: one `Transport`, over ZeroMQ or, for tests, in memory."""
