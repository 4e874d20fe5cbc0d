"""Validated models of the TOML files."""
