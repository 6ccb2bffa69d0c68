"""The life of one exchange: its attempts, and the reply's way to the client."""
