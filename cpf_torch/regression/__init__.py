"""What all that fit a likelihood share: Newton's method, covariances, bases and imputation."""
