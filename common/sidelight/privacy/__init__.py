"""The sealed layer of video: the encrypted pixels of private regions, and their restoration."""
