"""From moment conditions to an estimate and its covariance."""
