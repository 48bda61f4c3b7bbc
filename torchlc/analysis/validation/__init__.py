"""Does a saved model hold in a second cohort? Its score, its calibration, and their report."""
