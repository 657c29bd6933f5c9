"""The `kalman` block: a linear model and its filter."""
