"""The state of charge: a square-root unscented Kalman filter for each cell, and the pack's gauge."""
