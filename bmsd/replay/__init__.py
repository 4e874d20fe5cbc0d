"""A recorded log through the core."""
