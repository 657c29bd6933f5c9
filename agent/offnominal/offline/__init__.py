"""Work on recordings, away from the plant: fitting, backtests and their reports."""
