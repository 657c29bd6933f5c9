"""The `chart` block: a control chart on one signal."""
