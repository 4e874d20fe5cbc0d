"""A simulated vehicle that talks to the core in CAN frames."""
