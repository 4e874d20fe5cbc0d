"""What outlasts a power-off: the saved state, the log book and the black box."""
