"""Ranks that go and come back while a fit runs."""
