"""Shared by the tests: backends, clients, and replies written without the proxy's own code."""
