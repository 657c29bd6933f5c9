"""What has happened: the log, the journal and the flight recorder."""
