"""What the control process and the monitor share, and the memory through which they share it."""
