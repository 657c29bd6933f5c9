"""Reading the plant: a clock that ticks, and scans that poll their tags at each tick."""
