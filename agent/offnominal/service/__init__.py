"""The running service: the clock, the sockets and the files around the engine.

`lifecycle.py` takes `run` through these, in order:

    start.py    reads the configuration, and builds and compiles the engine
    scan/       polls the tags at each tick
    write/      passes alarms, hints and the heartbeat through the guard
    remember/   saves the state, and keeps the journal and the recordings
    show/       answers `status`, serves the page, and reports to systemd
    stop.py     ends on a signal, without waiting for a thread

`agent.py` joins scans, engine and guard, and `supervisor.py` joins that agent to what is remembered.
"""
