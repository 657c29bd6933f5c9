"""Values for the inputs of a model that bring it to its targets (Deng 2002)."""
