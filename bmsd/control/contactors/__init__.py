"""Closing and opening the high-voltage circuit."""
