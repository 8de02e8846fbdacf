"""The robust profile at the server: it makes a whole video of whatever has come."""
