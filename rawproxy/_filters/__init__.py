"""Changes to neutral requests and events, which therefore work for every pair of dialects.

Request filters never change their input, since the next attempt starts from it again.
"""
