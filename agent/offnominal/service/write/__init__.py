"""Writing to the plant. Every write passes the guard, which keeps one promise:

While the heartbeat moves and a validity flag is true, the value beside it is one that the running
agent stands behind.

These decide, and have no socket, clock or file:

    places.py     where an output is, in a form that outlasts the configuration
    slots.py      what is known of one output
    validity.py   when a value is written, and when its flag may be true
    duties.py     the flags that may be up, also after they have left the configuration
    guard.py      the state machine that joins these, and lets the heartbeat through or not
    agenda.py     the order of the writes that are due on one link

`writer.py` carries their decisions out, and `ledger.py` keeps the duties on disk.
"""
