"""Sockets and TLS, with the least work per read and write that trio allows."""
