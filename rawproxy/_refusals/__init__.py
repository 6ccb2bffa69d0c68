"""What a backend's refusal shows, and what might get the request accepted. No I/O.

A backend's words are only a hint that saves a try. The proof is the next request.
"""
