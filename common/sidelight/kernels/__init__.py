"""The per-sample and per-bit loops, in C. Every call passes through the checks in `native`."""
