"""Recorded CAN logs."""
