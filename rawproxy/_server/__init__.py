"""The front doors: HTTP and WebSocket, who gets in, and what serves each path."""
