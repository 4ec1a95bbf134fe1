"""Maximum likelihood under process noise: `estimate(..., drift=...)`, with the Kalman filter as its model."""
