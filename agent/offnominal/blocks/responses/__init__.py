"""A plant as step tests show it: a gain, lags and a dead time from each input to each output."""
