"""The cell model: its tables and equations."""
