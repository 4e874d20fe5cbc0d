"""Frames to measurements, and results to frames."""
