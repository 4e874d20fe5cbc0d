"""Drafting a configuration from databases and a log, or from a decoded table."""
