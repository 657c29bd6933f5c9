"""Times, as files and users write them."""
