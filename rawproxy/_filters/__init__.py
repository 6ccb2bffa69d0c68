"""Changes made on the hub, so that every pair of dialects has them.

Request filters never change their input, since the next attempt starts from it again.
"""
