"""What cannot be measured: state of charge, health and core temperature."""
