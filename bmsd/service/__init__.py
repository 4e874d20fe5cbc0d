"""The real-time process: its loop, buses and supervision."""
