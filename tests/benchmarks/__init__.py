"""Speed and rate-distortion, beside peers in the same run. `make bench` runs these."""
