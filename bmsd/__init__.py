"""A real-time battery management daemon."""

__version__ = "0.1.0"
