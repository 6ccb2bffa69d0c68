"""The client side: accepts connections, lets requests in, and runs each one's exchange."""
