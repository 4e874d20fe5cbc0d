"""Capacity, resistance and core temperature of each cell, and the cells that stand out."""
