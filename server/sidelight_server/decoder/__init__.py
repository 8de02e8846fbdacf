"""From messages to frames: side information, the noise model and Slepian-Wolf decoding."""
