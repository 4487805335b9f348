"""The default estimator, `calibrated_pas`, one step to a file."""
