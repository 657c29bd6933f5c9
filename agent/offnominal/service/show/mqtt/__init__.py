"""Publishing over MQTT.

On the scan loop, `feed` puts what is true now on a `board`. A thread, the `publisher`, takes it from there,
takes events from the journal through the `outbox`, and sends both in the form of `sparkplug` or `plain`.
"""
