"""Models as formulas, with exact derivatives: what the `ekf` and `advisor` blocks share."""
