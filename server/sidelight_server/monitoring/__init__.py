"""Reports how the server and its cameras are doing, to Prometheus and to Home Assistant."""
