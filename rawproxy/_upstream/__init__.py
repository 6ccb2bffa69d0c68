"""The backend side: which one to try with which key, and how to reach it."""
