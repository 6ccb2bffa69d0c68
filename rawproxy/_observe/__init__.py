"""What operators see: the log, the metrics, /status and recordings."""
