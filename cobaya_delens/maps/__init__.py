"""The physics of a survey: noise, lensing reconstruction, delensed maps and their covariance."""
