"""Decisions: limits, contactors, balancing, charging and thermal control."""
