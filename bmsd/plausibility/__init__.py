"""Sensors judged against each other: which reading is suspect, and what stands in for it."""
