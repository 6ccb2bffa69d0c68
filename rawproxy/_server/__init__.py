"""The doors by which requests come in, HTTP and WebSocket, and what serves each path."""
