"""Methods from the literature that the service does not run."""
