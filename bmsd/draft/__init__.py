"""Drafting a configuration from a DBC and a log."""
