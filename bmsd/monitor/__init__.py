"""The process that serves and stores, so that the control loop never has to."""
