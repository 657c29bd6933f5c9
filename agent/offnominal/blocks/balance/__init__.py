"""The `balance` block: monotone parity equations, after Zakharov, Tikkala and Jämsä-Jounela (2013)."""
