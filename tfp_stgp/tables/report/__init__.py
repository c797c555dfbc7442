"""What a fitted table model says of itself: its summary, parameters, residuals and scores."""
