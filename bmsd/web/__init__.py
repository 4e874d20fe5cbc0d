"""What the monitor serves: Prometheus metrics and the dashboard."""
