"""Diagnoses, and what follows from each."""
