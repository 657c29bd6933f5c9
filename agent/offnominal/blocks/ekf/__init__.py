"""An extended Kalman filter on a model written as formulas (Deng 2002)."""
