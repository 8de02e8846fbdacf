"""How the server is doing, for those who run it: health, metrics and Home Assistant."""
