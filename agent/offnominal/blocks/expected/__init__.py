"""What each watched signal should read, given the conditions."""
