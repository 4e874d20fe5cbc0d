"""A cell file from the pack's own running. docs/learn.md gives the method."""
